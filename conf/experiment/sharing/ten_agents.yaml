# @package _global_
# Ten agents of six kinds share a lognormal loss.
defaults:
  - override /problem: sharing
  - override /marginal: lognormal
  - override /solver: neural

marginal:
  mean: 10
  std: 8
problem:
  agents:
    - {kind: es, level: 0.7}
    - {kind: es, level: 0.9}
    - {kind: es_mixture, levels: [0, 0.95], weights: [0.8, 0.2]}
    - {kind: wang, shift: 0.4}
    - {kind: proportional_hazard, exponent: 0.7}
    - {kind: dual_power, power: 2.2}
    - {kind: dual_power, power: 4}
    - {kind: entropic, tolerance: 1}
    - {kind: entropic, tolerance: 3}
    - {kind: entropic, tolerance: 6}
