# @package solver
# One penalty strength throughout.
method: penalised
gamma: 300.0
gamma_start: ${.gamma}
