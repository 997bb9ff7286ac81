kind: lognormal    # Black-Scholes prices at the maturity, with mean spot
spot: 1.0          # a number, or one for each asset
volatility: 0.2
maturity: 1.0
correlation: 0.0   # of the log prices: one number for all pairs, or a matrix
dimension: null    # needed only when no list gives it
