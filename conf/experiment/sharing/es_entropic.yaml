# @package _global_
# An entropic agent buys a stop-loss cover from an ES agent.
# Burzoni, Doldi and Monzio Compagnoni, equation (22). Their other laws: marginal=truncated_normal, marginal=beta.
defaults:
  - override /problem: sharing
  - override /marginal: uniform
  - override /solver: neural

problem:
  agents:
    - {kind: es, level: 0.1}
    - {kind: entropic, tolerance: 0.3}
