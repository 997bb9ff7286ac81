"""CPU time and peak memory at the usual size and at ten times that, in scenarios and in coordinates.

python -m experiments.shift.scaling
"""

import numpy as np

import rrisk
from experiments.measure import in_fresh_process, show, solved
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.payoffs import Domes, MaxCall

CASES = [
    *(("dome, radius", rows, 2, solver) for solver in ("exact", "neural") for rows in (20_000, 200_000)),
    *(("max call, cost", None, assets, "neural") for assets in (10, 100)),
]


def run(name, rows, dimension, solver):
    if rows is None:
        problem = rrisk.Shift(MaxCall(), Lognormal(dimension=dimension), h=0.1)
    else:
        problem = rrisk.Shift(Domes(), Normal([1, 0]).draw(rows, np.random.default_rng(0)), radius=0.2)
    rrisk.solve(rrisk.Shift(Domes(), [[1.0, 0.0]]), solver)  # Imports and compilation are not timed.
    result, seconds = solved(problem, solver)
    return {
        "problem": name,
        "scenarios": result.details["scenarios"],
        "coordinates": dimension,
        "solver": solver,
        "open share of the margin": float(f"{result.points[0].extra['open_share']:.2g}"),
        "CPU s": round(seconds, 1),
    }


def main():
    measured = (in_fresh_process(run, *case) for case in CASES)
    show("Scaling", [{**row, "peak GB": round(memory, 2)} for row, memory in measured])


if __name__ == "__main__":
    main()
