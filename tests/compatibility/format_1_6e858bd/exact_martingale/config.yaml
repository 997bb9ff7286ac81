seed: 0
output: exact_martingale
overwrite: false
progress: false
checkpoint_seconds: 0
compare_exact: false
paper: {}
data:
  file: losses.csv
  columns:
  - Fire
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
  name: auto
  steps: null
  batch_size: null
  learning_rate: null
  target_gap: null
  max_seconds: null
  width: null
  depth: null
  polish: null
marginals: {}
problem:
  name: martingale
  h: 0.08333333333333333
  side: worst
  order: 3
  weight: 1.0
  power: null
  radius: 1
  kernel: any
  nonnegative: false
  assets: null
  samples: null
payoff:
  _target_: rrisk.functions.payoffs.Call
  strike: 4
reference:
  kind: lognormal
  spot: 1.0
  volatility: 0.2
  maturity: 1.0
  correlation: 0.0
  dimension: null
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
