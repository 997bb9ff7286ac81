seed: 0
output: exact_cva
overwrite: false
progress: false
checkpoint_seconds: 0
compare_exact: false
paper: {}
data:
  file: paths.csv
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
  polish_passes: null
problem:
  name: cva
  netting_set: null
  trades: null
  depth: null
  paths_in: null
  dates: null
  today: null
  simulator: null
  gaussian: null
  paths: null
  hazard: 0.1
  spreads: null
  survival: null
  default_probabilities: null
  cumulative_probabilities: null
  default_times: null
  curve_file: null
  tenors: null
  rate: 0
  cds_convention: null
  recovery: 0.4
  own:
    hazard: null
    spreads: null
    survival: null
    default_probabilities: null
    cumulative_probabilities: null
    default_times: null
    curve_file: null
    tenors: null
    recovery: 0.4
  theta:
  - -.inf
  - 0.1
  - .inf
  stress: null
  eta: null
  side: worst
  reference: null
  constraints: []
  stress_curve: null
  full_law: false
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
