_target_: rrisk.functions.sums.Trigger
thresholds: ???  # One number, or a list with one for each risk.
needed: null  # How many risks must pass theirs. All, by default.
