seed: 0
output: marginals_only
overwrite: false
progress: false
checkpoint_seconds: 0
compare_exact: false
paper: {}
data:
  file: losses.csv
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
marginals: {}
problem:
  name: marginals_only
  measure: var
  level: 0.8
  side: worst
  tail: 1.0
  copies: 1
  points: null
  tolerance: 0.001
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
