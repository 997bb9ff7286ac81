_target_: rrisk.distributions.copulas.Gaussian
correlation: 0.5  # One number for all pairs, a matrix, or a file.
