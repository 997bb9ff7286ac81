seed: 0
output: quotes
overwrite: false
progress: false
checkpoint_seconds: 5
compare_exact: true
paper: {}
data:
  file: chain.csv
  columns: null
  weights: null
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
