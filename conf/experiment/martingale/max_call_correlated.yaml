# @package _global_
# A max call on two correlated assets (weak transport paper, 5.2.2).
defaults:
  - override /problem: martingale
  - override /payoff: max_call
  - override /reference: normal
  - override /solver: neural

reference:
  mean: 1.0
  covariance: [[0.09, 0.015], [0.015, 0.0425]]  # σσ' for the paper's σ = [[0.3, 0], [0.05, 0.2]]
