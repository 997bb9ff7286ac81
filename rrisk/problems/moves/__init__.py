"""Move each scenario of a reference, at a price: the one route that shifts and martingales share.

    maximise  E f(X + Y) - φ(E|Y| ** p)  over the moves Y of the scenarios X

A multiplier λ in place of φ leaves a separate problem at each scenario, whose value is the C-transform. The kind of
move is the route's parameter. A family gives it as a `Task` (which moves are admissible), a `Transform` (their best in
closed form or on a grid, and the dual side), a polisher and a network.

    problem.tasks   scenarios.py, sizes.py     one task for each asked point
    exact solver    exact.py                   multipliers.py, with the transform's best moves
    learned solver  module.py, imitation.py    train; then repair.py makes the moves admissible, and polishes them
    polishing       search.py                  from the payoff's values alone, by ascent.py and edges.py
    either          result.py                  the bracket, its remarks and its tables
"""
