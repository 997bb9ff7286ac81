# @package _global_
# Worst ES of two lines of business, net of a cover.
defaults:
  - override /problem: aggregation
  - override /copula: gumbel
  - override /loss: custom

marginals:
  property: {kind: lognormal, mean: 2, std: 1}
  motor: {kind: gamma, a: 3}
copula:
  theta: 1.3
loss:
  function: desk_losses.net_of_cover
  lipschitz: 1  # With two risks, this makes the upper side a proven bound.
problem:
  level: 0.9
  radius: 0.05
  scenarios: 4096
