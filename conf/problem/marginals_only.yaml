# @package _global_
defaults:
  - _self_
  - /reference: null  # A model, such as reference=normal, in place of the file and the marginals.

marginals: {}  # By name. The columns of data.file are added to them.
problem:
  name: marginals_only
  measure: var  # var, es, or [var, es].
  level: 0.95  # One or a list.
  side: worst
  tail: 1.0  # 0.01 if the columns of data.file hold only each risk's largest 1%.
  copies: 1  # How many risks have each marginal.
  points: null  # Cells for each marginal. Null doubles them until the tolerance is met.
  tolerance: 0.001
