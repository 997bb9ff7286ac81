_target_: rrisk.functions.losses.Variance
