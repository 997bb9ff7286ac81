_target_: torch.optim.RMSprop
_partial_: true
lr: null  # Null takes solver.learning_rate.
alpha: 0.99
