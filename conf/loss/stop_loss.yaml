_target_: rrisk.functions.losses.StopLoss
retention: ???
