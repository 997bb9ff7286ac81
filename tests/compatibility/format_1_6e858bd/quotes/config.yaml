seed: 0
output: quotes
overwrite: false
progress: false
checkpoint_seconds: 0
compare_exact: false
paper: {}
data:
  file: chain.csv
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
problem:
  name: quotes
  forward: 100
  discount: 1.0
  side: both
  chain: null
  calls_file: null
  puts_file: null
  expiry: null
  root: null
  premiums: null
  repair: null
payoff:
  _target_: rrisk.functions.payoffs.Call
  strike: 105
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
logger:
  name: csv
