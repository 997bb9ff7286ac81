# @package _global_
# A bull spread one month after the quoted maturity (weak transport paper, 5.2.1).
defaults:
  - override /problem: martingale
  - override /payoff: bull_spread
  - override /reference: lognormal
  - override /solver: neural

reference:
  maturity: 0.5
problem:
  side: both
