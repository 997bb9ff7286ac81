# @package _global_
# Worst ES of a bank's six risks near a t copula (Eckstein, Kupper and Pohl, section 5, with stand-in marginals).
defaults:
  - override /problem: aggregation
  - override /copula: student_t
  - override /solver: neural

# The paper's standard deviations and correlations. Its first three marginals are not public; these are lognormals.
marginals:
  credit: {kind: lognormal, mean: 979, std: 644.602}
  market: {kind: lognormal, mean: 5755, std: 5562.362}
  asset: {kind: lognormal, mean: 1981, std: 1112.402}
  operational: {kind: lognormal, mean: 840.735, std: 694.613}
  business: {kind: lognormal, mean: 743.345, std: 465.064}
  insurance: {kind: lognormal, mean: 438.978, std: 111.011}
copula:
  df: 6
  correlation:
    - [1.00, 0.36, 0.35, 0.44, 0.45, 0.30]
    - [0.36, 1.00, 0.37, 0.36, 0.41, 0.43]
    - [0.35, 0.37, 1.00, 0.44, 0.32, 0.42]
    - [0.44, 0.36, 0.44, 1.00, 0.41, 0.29]
    - [0.45, 0.41, 0.32, 0.41, 1.00, 0.28]
    - [0.30, 0.43, 0.42, 0.29, 0.28, 1.00]
problem:
  level: 0.95
  radius: 0.1
paper:
  steps: 90000
  decay_from: 60000
  batch_size: 32768
  sampling: third
  lambda_wait: 10000
  tau_every: 2500
  tau_wait: 20000
