_target_: rrisk.functions.payoffs.Digital
strike: 1.0
