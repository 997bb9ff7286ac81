# @package _global_
# Two truncated normals tilted by exp(theta x^2 y): a dependence that no Gaussian copula has.
defaults:
  - override /problem: cva

problem:
  theta: 1
  gaussian:
    power: 2
    points: 81
    limit: 4
