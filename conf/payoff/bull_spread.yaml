_target_: rrisk.functions.payoffs.BullSpread
low: 0.9
high: 1.2
