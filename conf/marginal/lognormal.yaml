# By its own mean and standard deviation.
kind: lognormal
mean: 1.0
std: 1.0
