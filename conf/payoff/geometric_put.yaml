_target_: rrisk.functions.payoffs.GeometricPut
strike: 1.0
