# @package _global_
# Worst and best VaR and ES of eight Pareto risks (McNeil, Frey and Embrechts, Example 8.31).
defaults:
  - override /problem: marginals_only

marginals:
  X: {kind: gpd, shape: 0.5, scale: 0.5}  # Survival (1 + x)^-2.
problem:
  copies: 8
  measure: [var, es]
  level: 0.999
  side: both
