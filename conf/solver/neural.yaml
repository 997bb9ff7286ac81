# A LightningModule with defaults that need no tuning.
defaults:
  - auto
  - _self_

name: neural
