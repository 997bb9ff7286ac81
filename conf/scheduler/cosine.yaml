# Half a cosine over the whole fit.
_target_: torch.optim.lr_scheduler.CosineAnnealingLR
_partial_: true
eta_min: 0.0
