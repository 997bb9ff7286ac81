defaults:
  - _self_
  - solver: auto
  - problem: aggregation
  - trainer: cpu
  - logger: csv
  - network: null
  - optimizer: null
  - scheduler: null
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output: null  # A new folder under outputs/. A sweep has one folder for each job below it.
overwrite: false
progress: true
checkpoint_seconds: 5
compare_exact: true  # Show the exact solver's value beside a learned bracket, where it applies.
paper: {}  # An experiment's published settings, for solver=paper. A key set under solver wins.

data:
  file: null
  columns: null
  weights: null  # The name of a column.
  where: null  # Keep only these rows: 'data.where={Region: North}'.
  scenario: null  # Rows with the same value in this column are added up, as the events of a year are.
  scenarios: null  # How many there are in all, or how many years to draw. Those with no row have no loss.
  risk: null  # A long table: this column names the risk.
  rates: null  # An event-loss table: years are drawn from this column's yearly Poisson rates.
  uncertainty: null  # Its columns of a loss's deviation and largest value, if their names do not show it. Or false.
  periods: null  # How many an Oasis run had, which undoes the rounding of its rates and weights.
  values: null  # losses, gains or prices.
  # The rest is detected. Set a key when a message asks for it.
  sheet: null
  delimiter: null
  decimal: null
  encoding: null
  header: null
  skip_rows: null
  date_order: null

search:
  trials: 20

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  job:
    chdir: false
