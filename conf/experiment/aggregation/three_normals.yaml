# @package _global_
# Worst variance of three normals, two with a known joint law, under a distance penalty (section 4.3).
defaults:
  - override /problem: aggregation
  - override /copula: gaussian
  - override /loss: variance
  - override /solver: neural

marginals:
  X1: {kind: norm}
  X2: {kind: norm}
  Y: {kind: norm}
copula:
  correlation: [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]
cost:
  weights: 2
problem:
  measure: mean
  blocks: [[X1, X2]]
  penalty:
    power: [1, 2, inf]
paper:
  standardise: false
