_target_: rrisk.functions.payoffs.MaxCall
strike: 1.0
