_target_: rrisk.functions.payoffs.Put
strike: 1.0
