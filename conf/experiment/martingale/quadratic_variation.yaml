# @package _global_
# A call when any martingale may follow, at the price of its quadratic variation (weak transport paper, 4.5).
defaults:
  - override /problem: martingale
  - override /payoff: call
  - override /reference: normal
  - override /solver: neural

reference:
  mean: 1.0
  std: 0.2
problem:
  order: 2  # E|Y|² is the expected quadratic variation, and h drops out of the penalty.
  h: 1
