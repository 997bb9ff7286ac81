_target_: rrisk.functions.costs.Lp
power: 2.0
weights: null  # 1 / standard deviation. Or one number, a list, or a mapping by name.
