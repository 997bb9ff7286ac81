# @package solver
# From gamma_start to gamma, by the same factor at each step.
method: penalised
gamma: 1000.0
gamma_start: 10.0
