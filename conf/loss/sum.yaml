_target_: rrisk.functions.losses.Sum
