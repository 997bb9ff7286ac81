_target_: rrisk.functions.payoffs.BasketCall
strike: 1.0
weights: null  # one for each asset; null means equal weights that sum to one
