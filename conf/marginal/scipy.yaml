# Any scipy.stats law by name. Add its shape parameters with +.
kind: scipy
law: norm
loc: 0.0
scale: null
