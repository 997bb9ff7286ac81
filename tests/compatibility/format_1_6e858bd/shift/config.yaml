seed: 0
output: shift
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
  name: neural
  steps: 60
  batch_size: null
  learning_rate: null
  target_gap: null
  max_seconds: null
  width: 4
  depth: null
  polish: null
  direct_atoms: 0
marginals: {}
problem:
  name: shift
  h: 1.0
  order: 2.0
  weight: 1.0
  power: null
  radius: 1
  norm: euclidean
  side: worst
  keep_mean: false
  moments: []
  noise: null
  noise_weight: 1.0
  field: free
  strikes: null
  saved: null
  samples: null
  rivals: null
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
