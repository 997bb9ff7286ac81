# @package _global_
# No-arbitrage bounds for a payoff, from the bid and ask quotes of calls and puts in data.file.
defaults:
  - _self_
  - /payoff: call

problem:
  name: quotes
  forward: null  # A number; for several assets, a list in the file's order or {name: forward, ...}.
  discount: 1.0  # Today's price of one unit paid at expiry.
  side: both  # worst is the upper bound, best the lower.
  chain: null  # In place of a file: {strike: [...], call_bid: [...], ...}.
