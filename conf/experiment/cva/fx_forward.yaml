# @package _global_
# Wrong-way risk of a ten-year FX forward: the worst CVA is about six times the independent one.
defaults:
  - override /problem: cva

problem:
  simulator:
    _target_: rrisk.distributions.cva_examples.FXForward
    spot: 1000
    mean: 1000
    strike: 1000
    reversion: 0.3
    volatility: 50
    discount_rate: 0.03
    notional: 1000000
    maturity: 10
    steps: 20
  paths: 100000
  hazard: 0.04
  theta: [-inf, -1e-3, -1e-4, 0, 1e-4, 1e-3, 1e-2, inf]
  stress_curve: true
