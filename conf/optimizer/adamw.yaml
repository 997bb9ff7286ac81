_target_: torch.optim.AdamW
_partial_: true
lr: null  # Null takes solver.learning_rate.
betas: [0.9, 0.99]
weight_decay: 0.01
