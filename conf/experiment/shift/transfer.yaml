# @package _global_
# Two cities: train once, then move reference.mean and reuse the run (Nendel and Sgarabottolo, 4.4).
defaults:
  - override /problem: shift
  - override /payoff: two_cities
  - override /reference: normal
  - override /solver: neural

# Reuse it with: reference.mean=[1.5,0.15] problem.saved=RUN problem.field=rescaled
reference:
  mean: [0.75, 0.25]
problem:
  h: 0.5
paper:
  steps: 1100  # As in the authors' code; the paper gives no number.
  batch_size: 65536
