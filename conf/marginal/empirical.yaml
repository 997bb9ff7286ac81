# One column of a file. With tail: 0.01 it holds only the largest 1%.
kind: empirical
file: ???
column: null
weights: null
tail: 1.0
