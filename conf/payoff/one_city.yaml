_target_: rrisk.functions.payoffs.Domes
heights: [1.0]
radii: [1.5]
centres: [[0.0, 0.0]]
