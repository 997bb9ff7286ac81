_target_: rrisk.functions.payoffs.MinPut
strike: 1.0
