# @package _global_
# Two entropic agents, who share in proportion to their tolerances.
# Burzoni, Doldi and Monzio Compagnoni, section 4.2. Their other laws: marginal=truncated_normal, marginal=beta.
defaults:
  - override /problem: sharing
  - override /marginal: uniform
  - override /solver: neural

problem:
  agents:
    - {kind: entropic, tolerance: 2}
    - {kind: entropic, tolerance: 3}
