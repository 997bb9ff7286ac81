_target_: torch.optim.NAdam
_partial_: true
lr: null  # Null takes solver.learning_rate.
betas: [0.9, 0.99]
