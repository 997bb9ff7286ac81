# @package _global_
# No-arbitrage bounds for a call on a basket of two assets, from each asset's own options.
defaults:
  - override /problem: quotes
  - override /payoff: basket_call

payoff:
  strike: 90
problem:
  forward: [100, 100]
  discount: 0.99
  chain:  # Black-Scholes prices at volatilities of 0.2 and 0.3, with a spread around each.
    asset: [A, A, A, A, A, B, B, B, B, B]
    strike: [70, 85, 100, 115, 130, 70, 85, 100, 115, 130]
    call_bid: [29.85, 16.9, 7.8, 2.95, 0.9, 31.05, 19.8, 11.75, 6.55, 3.45]
    call_ask: [30.0, 17.05, 7.95, 3.1, 1.05, 31.2, 19.95, 11.9, 6.7, 3.6]
    put_bid: [0.15, 2.05, 7.8, 17.8, 30.6, 1.35, 4.95, 11.75, 21.4, 33.15]
    put_ask: [0.3, 2.2, 7.95, 17.95, 30.75, 1.5, 5.1, 11.9, 21.55, 33.3]
