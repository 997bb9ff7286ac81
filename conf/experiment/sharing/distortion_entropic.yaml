# @package _global_
# A mixture of ES and an entropic agent.
# Burzoni, Doldi and Monzio Compagnoni, equation (23). Their other laws: marginal=truncated_normal, marginal=beta.
defaults:
  - override /problem: sharing
  - override /marginal: uniform
  - override /solver: neural

problem:
  agents:
    - {kind: es_mixture, levels: [0.2, 0.3], weights: [0.7, 0.3]}
    - {kind: entropic, tolerance: 0.3}
