seed: 0
output: huge_cell
overwrite: true
progress: false
checkpoint_seconds: 5
compare_exact: false
paper: {}
data:
  file: huge_cell.csv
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
  name: auto
  steps: null
  batch_size: null
  learning_rate: null
  target_gap: null
  max_seconds: null
  method: null
  penalty: null
  sampling: null
  gamma: null
  gamma_start: null
  width: null
  standardise: null
  decay_from: null
  lambda_start: null
  lambda_every: null
  lambda_wait: null
  lambda_rate: null
  tau_every: null
  tau_wait: null
  tau_rate: null
marginals: {}
problem:
  name: aggregation
  measure: exceedance
  level: 0.95
  threshold: 7.5
  radius: 0
  target: null
  side: worst
  penalty:
    power: null
    scale: 1.0
  blocks: null
  rivals: null
  scenarios: null
copula:
  _target_: rrisk.distributions.copulas.Independent
loss:
  _target_: rrisk.functions.losses.Sum
cost:
  _target_: rrisk.functions.costs.L1
  weights: null
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
