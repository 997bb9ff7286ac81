# A straight line over the whole fit.
_target_: torch.optim.lr_scheduler.LinearLR
_partial_: true
start_factor: 1.0
end_factor: 0.01
