_target_: rrisk.functions.costs.Euclidean
weights: null  # 1 / standard deviation. Or one number, a list, or a mapping by name.
