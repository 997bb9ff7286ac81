# @package _global_
# No-arbitrage bounds for a payoff, from the bid and ask quotes of calls and puts in data.file.
defaults:
  - _self_
  - /payoff: call
  - /loss: null

problem:
  name: quotes
  forward: null  # A number; for several assets, a list in the file's order or {name: forward, ...}. Null: by parity.
  discount: 1.0  # Today's price of one unit paid at expiry. With no forward, 1 gives way to what parity implies.
  side: both  # worst is the upper bound, best the lower.
  chain: null  # In place of a file: {strike: [...], call_bid: [...], ...}.
  calls_file: null  # For a file that does not say which type its options are.
  puts_file: null
  expiry: null  # Which to use, if the chain has several: 2026-03-20, or 2026-03.
  root: null  # Which to use, if the chain has several, such as SPXW.
  premiums: null  # underlying, if they are quoted in its units; or cash.
  repair: null  # true leaves out the few quotes that make an arbitrage, and names them.
