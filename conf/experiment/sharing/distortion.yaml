# @package _global_
# Two mixtures of ES, who split the loss into layers.
# Burzoni, Doldi and Monzio Compagnoni, section 4.3. Their other laws: marginal=truncated_normal, marginal=beta.
defaults:
  - override /problem: sharing
  - override /marginal: uniform
  - override /solver: neural

problem:
  agents:
    - {kind: es_mixture, levels: [0.2, 0.3], weights: [0.5, 0.5]}
    - {kind: es_mixture, levels: [0.1, 0.5], weights: [0.7, 0.3]}
paper:
  steps: 20000
