# @package _global_
# Earthquake loss of one city, with three possible epicentres (Nendel and Sgarabottolo, 4.2).
defaults:
  - override /problem: shift
  - override /payoff: one_city
  - override /reference: atoms
  - override /solver: neural

reference:
  points: [[0.55, 0.0], [0.0, 0.85], [-1.1, 0.0]]
problem:
  h: 0.3
