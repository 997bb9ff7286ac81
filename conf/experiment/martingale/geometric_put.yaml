# @package _global_
# A geometric put on independent normal assets; problem.assets sets how many (weak transport paper, 5.2.3).
defaults:
  - override /problem: martingale
  - override /payoff: geometric_put
  - override /reference: normal
  - override /solver: neural

reference:
  mean: 1.0
  std: 0.2
problem:
  assets: 2
