# @package _global_
# A call when each scenario keeps its mean and has a bounded variance (Kupper, Nendel and Sgarabottolo, 3.1).
defaults:
  - override /problem: shift
  - override /payoff: call
  - override /reference: normal
  - override /solver: neural

reference:
  mean: 1.0
  std: 0.2
problem:
  samples: 4096
  moments:
    - {function: move, at_least: 0.0, at_most: 0.0}
    - {function: square, at_most: 0.02}
