# @package _global_
# Price bands of that bull spread, from a day to a month after the quoted maturity.
defaults:
  - override /problem: martingale
  - override /payoff: bull_spread
  - override /reference: lognormal
  - override /solver: neural

reference:
  maturity: 0.5
problem:
  side: both
  h: [0, 0.00274, 0.01, 0.02, 0.04, 0.06, 0.08333333333333333]
