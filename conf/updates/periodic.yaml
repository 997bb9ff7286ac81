# @package solver
# The paper's rare, large steps in λ and τ, for runs of 20,000 steps or more.
method: penalised
lambda_every: 200
lambda_wait: 2500
lambda_rate: 0.1
tau_every: 1000
tau_wait: 5000
tau_rate: 0.1
