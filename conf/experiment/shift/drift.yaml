# @package _global_
# The maximum of a Brownian path under an uncertain drift (Kupper, Nendel and Sgarabottolo, 4.3).
defaults:
  - override /problem: shift
  - override /payoff: max_call
  - override /reference: brownian
  - override /solver: neural

payoff:
  strike: 0.0
reference:
  steps: 16
problem:
  norm: cameron_martin
  weight: 0.5
