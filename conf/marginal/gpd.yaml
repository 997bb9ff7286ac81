# Generalised Pareto.
kind: gpd
shape: 0.25
scale: 1.0
location: 0.0
