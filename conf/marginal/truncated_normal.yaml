# A normal law cut off at a and b standard deviations from loc.
kind: truncnorm
a: -3.0
b: 3.0
loc: 0.0
scale: 1.0
