# Uniform from loc to loc + scale.
kind: uniform
loc: -1.0
scale: 2.0
