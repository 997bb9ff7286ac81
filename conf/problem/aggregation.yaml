# @package _global_
defaults:
  - _self_
  - /copula: independent
  - /reference: null
  - /loss: sum
  - /payoff: null
  - /cost: l1
  - /gamma: null
  - /updates: null

marginals: {}  # By name. With the copula they are the reference, unless data.file gives scenarios.
problem:
  name: aggregation
  measure: es  # Or var, mean, exceedance.
  level: 0.95
  threshold: null  # An exceedance is P(loss > threshold).
  radius: null  # One or a list; 0.1 unless there is a penalty or a target.
  target: null  # One or a list: find the least radius at which the worst case reaches this figure.
  side: worst
  penalty:  # scale x distance^power / power, in place of the radius. Either may be a list.
    power: null
    scale: 1.0
  blocks: null  # Groups of risks whose joint law is known, such as [[A, B]].
  # Models to mark on the curve: files and copulas, as in [last_year.csv, {kind: gumbel, theta: 2}]. [] for none.
  rivals: null  # By default [independent, student_t, comonotone].
  scenarios: null  # How many to draw from marginals and a copula.
solver:
  method: null  # transform, or penalised. The keys below are for the penalised dual.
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
