seed: 0
output: interrupted/sharing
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
  knots: null
  polish_steps: null
  activation: null
  ensemble: null
marginals: {}
problem:
  name: sharing
  agents:
  - kind: es
    level: 0.8
  - kind: entropic
    tolerance: 5
  cells: 100000
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
