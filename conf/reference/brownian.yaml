kind: brownian     # a scenario is one path, at equally spaced times after 0
steps: 32
maturity: 1.0
volatility: 1.0
start: 0.0
