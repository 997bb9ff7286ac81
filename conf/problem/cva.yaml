# @package _global_
# The exposure paths are in data.file: an ORE cube, a table of paths and dates, or a .npy array.
problem:
  name: cva
  netting_set: null  # For an ORE cube that has several.
  trades: null  # For ORE's cube.csv.gz, which has no netting sets: those to net, or all.
  depth: null  # Of an ORE cube. 0 is the default date, and 1 the close-out date if there is a lag.
  paths_in: null  # rows or columns, for a table that does not show it.
  dates: null  # For a table whose header lacks them: years, tenors such as 6M, or YYYY-MM-DD.
  today: null  # The valuation date, if dates are calendar dates. An ORE cube has its own.
  simulator: null  # In place of data.file: the _target_ of a function (rng, size) -> paths.
  gaussian: null  # In place of data.file: the two normal risks of cva/gaussian.
  paths: null  # How many the simulator draws for the bracket: 100000.

  # The counterparty's default risk: one of the next seven, as decimals.
  hazard: null
  spreads: null
  survival: null
  default_probabilities: null
  cumulative_probabilities: null
  default_times: null
  curve_file: null
  tenors: null  # The end of each value's interval. Null means the exposure dates.
  rate: 0  # Discounts the legs of a CDS.
  cds_convention: null  # continuous, the default; or standard: quarterly, ACT/360, with accrual on default.
  recovery: 0.4
  own:  # Our own default risk, for a bilateral CVA.
    hazard: null
    spreads: null
    survival: null
    default_probabilities: null
    cumulative_probabilities: null
    default_times: null
    curve_file: null
    tenors: null
    recovery: 0.4

  # With none of the next three, theta is [-inf, 0, inf].
  theta: null  # In 1 / money.
  stress: null  # From -1 to 1, free of units.
  eta: null  # A budget of relative entropy.
  side: worst  # For eta: worst, best or both.
  reference: null  # Independence, or a Gaussian copula's correlation, or a file with a joint law.
  constraints: []  # Such as [{file: fx.csv, target: 1000, tolerance: 2, stopped: true, name: fx}].
  stress_curve: null  # Null draws it for small cubes only.
  full_law: false  # Export tempered joint laws even if they are large.
solver:
  polish_passes: null  # solver=neural
