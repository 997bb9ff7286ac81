# @package _global_
# No-arbitrage bounds for a bull spread between quoted strikes (weak transport paper, 4.6).
defaults:
  - override /problem: quotes
  - override /payoff: bull_spread

payoff:
  low: 95
  high: 115
problem:
  forward: 100
  discount: 0.99
  chain:  # Black-Scholes prices at a volatility of 0.2, with a spread around each.
    strike: [70, 80, 90, 100, 110, 120, 130, 140]
    call_bid: [29.85, 20.9, 13.4, 7.8, 4.15, 2.05, 0.9, 0.35]
    call_ask: [30.0, 21.05, 13.55, 7.95, 4.3, 2.2, 1.05, 0.5]
    put_bid: [0.15, 1.1, 3.5, 7.8, 14.05, 21.85, 30.6, 39.95]
    put_ask: [0.3, 1.25, 3.65, 7.95, 14.2, 22.0, 30.75, 40.1]
