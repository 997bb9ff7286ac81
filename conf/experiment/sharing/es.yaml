# @package _global_
# Two ES agents: the one with the lower level takes everything.
# Burzoni, Doldi and Monzio Compagnoni, section 4.2. Their other laws: marginal=truncated_normal, marginal=beta.
defaults:
  - override /problem: sharing
  - override /marginal: uniform
  - override /solver: neural

problem:
  agents:
    - {kind: es, level: 0.2}
    - {kind: es, level: 0.3}
