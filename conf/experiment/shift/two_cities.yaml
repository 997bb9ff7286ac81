# @package _global_
# Earthquake loss of two cities, at the squared distance as cost (Kupper, Nendel and Sgarabottolo, 5.1.1).
defaults:
  - override /problem: shift
  - override /payoff: two_cities
  - override /reference: normal
  - override /solver: neural

reference:
  mean: [0.75, 0.25]
