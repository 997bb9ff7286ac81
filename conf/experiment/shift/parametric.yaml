# @package _global_
# A call whose scenarios may be moved and spread out (Kupper, Nendel and Sgarabottolo, 4.1).
defaults:
  - override /problem: shift
  - override /payoff: call
  - override /reference: normal
  - override /solver: neural

reference:
  mean: 1.0
  std: 0.2
problem:
  h: 0.2
  noise: [-1, 1]
  noise_weight: 0.5
