# @package _global_
# Worst mean of the larger of two comonotone uniforms (section 4.1).
defaults:
  - override /problem: aggregation
  - override /copula: comonotone
  - override /loss: maximum
  - override /solver: neural

marginals:
  U: {kind: uniform}
  V: {kind: uniform}
cost:
  weights: 1
problem:
  measure: mean
  radius: 0.25
paper:
  standardise: false
