_target_: rrisk.functions.costs.Rank
weights: null  # 1 for each risk.
