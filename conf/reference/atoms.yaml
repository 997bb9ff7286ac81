kind: atoms
points: ???        # a row for each scenario
weights: null      # equal by default
