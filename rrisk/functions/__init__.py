"""Losses, payoffs, costs, penalties and risk measures, and what is known of them.

| Modules | Job |
|---|---|
| `base` | `Loss`, of which a new loss or payoff is a subclass |
| `losses`, `sums`, `reinsurance`, `payoffs`, `books` | The built-in ones |
| `structure` | `Structure`: all that solvers may rely on about one of them |
| `checked`, `probes`, `calling` | A user's function: checked, tested numerically, and called as it was written |
| `costs`, `budgets` | The cost of a move, and the limit or penalty on its mean |
| `measures`, `tails` | Risk measures |
"""
