kind: normal
mean: 0.0          # a number, or one for each coordinate
std: 1.0
correlation: 0.0   # one number for all pairs, or a matrix
covariance: null   # a matrix, in place of std and correlation
dimension: null    # needed only when no list gives it
