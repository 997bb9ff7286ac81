_target_: rrisk.functions.losses.Maximum
