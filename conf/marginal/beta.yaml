# Beta(a, b), from loc to loc + scale.
kind: beta
a: 2.0
b: 5.0
loc: 0.0
scale: 1.0
