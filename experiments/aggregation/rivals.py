"""Rival models: how close their distances are to POT's exact ones, and what they cost.

python -m experiments.aggregation.rivals [tightness] [scale]
"""

import sys

import numpy as np
import ot

import rrisk
from experiments.measure import cpu_timed, show
from rrisk.distributions.couplings import Cloud, closest_coupling, good_coupling


def losses(size, risks, seed=0, common=0.7):
    rng = np.random.default_rng(seed)
    return np.exp(0.8 * (rng.standard_normal((size, risks)) + common * rng.standard_normal((size, 1))))


def l1(differences):
    return np.abs(differences).sum(-1)


def tightness():
    """The cost of the coupling over the exact distance, for a reference against independence."""
    rows = []
    for risks in (2, 3, 6, 20):
        rng = np.random.default_rng(0)
        reference = losses(2000, risks)
        first, second = (Cloud(x, np.full(2000, 1 / 2000)) for x in (reference, rng.permuted(reference, axis=0)))
        exact = ot.emd2([], [], ot.dist(first.points, second.points, "cityblock"), numItermax=10**7)
        couplings = {
            "standard": good_coupling(first, second, l1, rng, 64),
            "given": closest_coupling(first, second, l1, rng),
            "no trading": good_coupling(first, second, l1, rng, 0),
        }
        rows.append({"risks": risks} | {k: f"{c.cost(first, second, l1) / exact:.3f}" for k, c in couplings.items()})
    show("Upper bound / exact distance, on 2,000 scenarios", rows)


def scale():
    rows = []
    for size in (10_000, 100_000, 1_000_000):
        result = rrisk.solve(rrisk.Aggregation(losses(size, 6), level=0.99, radius=0.05))
        names = ("scenarios", "rivals", "curve", "drivers")
        seconds = {name: cpu_timed(lambda name=name, result=result: result.tables[name])[1] for name in names}
        listed = rrisk.Aggregation(losses(size, 6), level=0.99, radius=0.05, rivals=["student_t"])
        seconds["a listed rival"] = cpu_timed(lambda listed=listed: rrisk.solve(listed).tables["rivals"])[1]
        rows.append({"size": size} | {name: f"{spent:.2f}" for name, spent in seconds.items()})
    show("CPU seconds to make each table, for six risks", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tightness, scale)}
    for name in sys.argv[1:] or parts:
        parts[name]()
