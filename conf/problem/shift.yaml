# @package _global_
# The reference is data.file if there is one, else the model chosen with reference=NAME.
defaults:
  - _self_
  - /payoff: call
  - /reference: lognormal
  - /loss: null  # In place of the payoff.
  - /marginal: null
  - /copula: null

marginals: {}  # Joined by the copula, they take the place of the reference.
problem:
  name: shift
  h: 1.0  # The level of uncertainty, or a list. The penalty at distance W is h * weight * (W / h) ** power.
  order: 2.0  # Of the Wasserstein distance.
  weight: 1.0
  power: null  # By default the order, which makes the penalty a cost inside the integral.
  radius: null  # A number or a list: no penalty within h * radius, and no model beyond.
  norm: euclidean  # euclidean, standardised, or cameron_martin for reference=brownian
  side: worst  # worst, best or both
  keep_mean: false
  moments: []  # Such as [{function: square, at_most: 0.04}]. Functions: move, absolute, square or MODULE.FUNCTION.
  noise: null  # normal, or equally likely values such as [-1, 1]: a scenario may also be spread out.
  noise_weight: 1.0
  field: free  # free, gradient, calls, digitals, saved or rescaled
  strikes: null  # For calls and digitals. By default 64 quantiles of the reference.
  saved: null  # For saved and rescaled: the folder of an earlier run with solver=neural.
  samples: null
  rivals: null  # Other tables of scenarios, whose distance from the reference is measured: [last_year.csv].
solver:
  width: null
  depth: null
  polish: null
  direct_atoms: null
