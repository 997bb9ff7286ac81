# @package _global_
# Two standard normals tilted by exp(theta x y): the answer is the correlation 2 theta / (1 + sqrt(1 + 4 theta^2)).
defaults:
  - override /problem: cva

problem:
  theta: [-2, -1, -0.5, 0, 0.5, 1, 2]
  stress_curve: false
  gaussian:
    power: 1
    points: 201
    limit: 6
