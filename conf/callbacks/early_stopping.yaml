# End a fit when a figure has stopped falling. A fit is validated twelve times.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val_loss
  patience: 3
