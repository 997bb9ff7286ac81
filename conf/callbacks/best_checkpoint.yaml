# Also keep each fit's best weights, under checkpoints/lightning/ in the run folder.
best_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: val_loss
