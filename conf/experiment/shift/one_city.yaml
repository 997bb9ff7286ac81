# @package _global_
# Earthquake loss of one city, with a normal epicentre (Nendel and Sgarabottolo, 4.3).
defaults:
  - override /problem: shift
  - override /payoff: one_city
  - override /reference: normal
  - override /solver: neural

reference:
  mean: [1.0, 0.0]
problem:
  h: 0.5
paper:
  steps: 1100  # As in the authors' code; the paper gives no number.
  batch_size: 32768
