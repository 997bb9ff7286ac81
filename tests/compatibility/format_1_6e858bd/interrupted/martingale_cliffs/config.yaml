seed: 0
output: interrupted/martingale_cliffs
overwrite: false
progress: false
checkpoint_seconds: 0
compare_exact: false
paper: {}
data:
  file: null
  columns: null
  weights: null
  where: null
  scenario: null
  scenarios: null
  risk: null
  rates: null
  uncertainty: null
  values: null
  sheet: null
  delimiter: null
  decimal: null
  encoding: null
  header: null
  skip_rows: null
  date_order: null
search:
  trials: 20
solver:
  name: neural
  steps: 60
  batch_size: null
  learning_rate: null
  target_gap: null
  max_seconds: null
  width: 4
  depth: null
  polish: null
marginals: {}
problem:
  name: martingale
  h: 1
  side: worst
  order: 3
  weight: 1.0
  power: null
  radius: 1
  kernel: any
  nonnegative: false
  assets: null
  samples: 256
payoff:
  _target_: rrisk.functions.payoffs.Custom
  function: own_losses.both_high
  growth: null
  lipschitz: null
  curvature: null
reference:
  kind: normal
  mean:
  - 4
  - 3
  std: 1.0
  correlation: 0.0
  covariance: null
  dimension: null
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
