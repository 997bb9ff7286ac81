# @package _global_
# A bull spread under fair coin flips of about the reference's volatility (parametric paper, 4.6).
defaults:
  - override /problem: martingale
  - override /payoff: bull_spread
  - override /reference: lognormal
  - override /solver: neural

problem:
  side: both
  kernel: coin_flip
  power: 10
  weight: 1953125.0  # The paper's (W² / σ²) ** 5 / 5, with σ = 0.2.
paper:
  batch_size: 524288
  steps: 1000  # The paper does not give this.
