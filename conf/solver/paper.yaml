# The published recipe, as a baseline.
defaults:
  - auto
  - _self_

name: paper
