# @package _global_
# The loss is data.file if there is one, else the law chosen with marginal=NAME.
defaults:
  - _self_
  - /marginal: null

problem:
  name: sharing
  agents: null  # Such as [{kind: es, level: 0.95, name: cedant}, {kind: entropic, tolerance: 20}].
  cells: 100000  # The number of quantiles that stand for a law.
solver:
  width: null
  depth: null
  knots: null  # solver=neural
  polish_steps: null  # solver=neural
  activation: null  # solver=paper: relu, tanh or linear
  ensemble: null  # solver=paper
