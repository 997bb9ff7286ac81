# Up to the optimiser's rate, and down again.
_target_: torch.optim.lr_scheduler.OneCycleLR
_partial_: true
pct_start: 0.1
cycle_momentum: false
