_target_: rrisk.distributions.copulas.StudentT
correlation: 0.5  # One number for all pairs, a matrix, or a file.
df: 6
