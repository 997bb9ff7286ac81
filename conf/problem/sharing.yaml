# @package _global_
# The loss is data.file if there is one, else the law chosen with marginal=NAME, reference=NAME or marginals.
defaults:
  - _self_
  - /marginal: null
  - /copula: null
  - /reference: null

marginals: {}  # By name. With the copula they are a model whose sum is shared.
problem:
  name: sharing
  agents: null  # Such as [{kind: es, level: 0.95, name: cedant}, {kind: entropic, tolerance: 20}].
  cells: 100000  # The number of quantiles that stand for a law, or of draws from a model of several risks.
solver:
  width: null
  depth: null
  knots: null  # solver=neural
  polish_steps: null  # solver=neural
  activation: null  # solver=paper: relu, tanh or linear
  ensemble: null  # solver=paper
