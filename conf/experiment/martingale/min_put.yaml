# @package _global_
# A min put on independent normal assets; problem.assets sets how many (weak transport paper, 5.2.3).
defaults:
  - override /problem: martingale
  - override /payoff: min_put
  - override /reference: normal
  - override /solver: neural

reference:
  mean: 1.0
  std: 0.2
problem:
  assets: 2
