# @package _global_
# A bull spread's worst shift as a self-financing portfolio of calls (Nendel and Sgarabottolo, 4.5).
defaults:
  - override /problem: shift
  - override /payoff: bull_spread
  - override /reference: lognormal
  - override /solver: neural

problem:
  h: 0.1
  keep_mean: true
  field: calls
