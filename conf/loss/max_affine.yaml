_target_: rrisk.functions.losses.MaxAffine
slopes: ???  # A row for each piece.
intercepts: 0.0
