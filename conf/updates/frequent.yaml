# @package solver
# Small steps in λ and τ, almost from the start.
method: penalised
lambda_every: 10
lambda_wait: 100
lambda_rate: 0.05
tau_every: 10
tau_wait: 100
tau_rate: 0.02
