_target_: rrisk.functions.payoffs.Domes
heights: [0.5, 0.3]
radii: [1.0, 0.75]
centres: [[0.0, 0.0], [1.25, 0.0]]
