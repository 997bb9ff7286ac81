# @package _global_
# The price of a payoff some time after the last quoted maturity, if prices stay a martingale.
defaults:
  - _self_
  - /payoff: call
  - /reference: lognormal  # The law of the prices at that maturity. data.file takes its place.
  - /loss: null  # In place of the payoff.
  - /marginal: null
  - /copula: null

marginals: {}  # Joined by the copula, they take the place of the reference.
problem:
  name: martingale
  h: 0.08333333333333333  # The time past that maturity: one or a list.
  side: worst  # worst, best or both
  order: 3  # Of the Wasserstein distance W.
  weight: 1.0  # The penalty is h * weight * (W / sqrt(h)) ** power.
  power: null  # Null means order: a cost inside the integral.
  radius: null  # In place of a penalty: W is at most radius * sqrt(h).
  kernel: any  # any, two_point or coin_flip
  nonnegative: false  # Keep prices at or above zero.
  assets: null  # How many of the reference's coordinates to use: one number or a list.
  samples: null  # How many scenarios to draw from a continuous reference.
solver:
  width: null
  depth: null
  polish: null
