# @package _global_
# Worst ES of the sum of two independent uniforms (section 4.2).
defaults:
  - override /problem: aggregation
  - override /solver: neural

marginals:
  U: {kind: uniform}
  V: {kind: uniform}
cost:
  weights: 1
problem:
  level: 0.7
  radius: 0.08
paper:
  standardise: false
