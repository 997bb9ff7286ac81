_target_: rrisk.functions.payoffs.Call
strike: 1.0
