"""How often the Monte Carlo error of a drawn model covers the truth: `python -m experiments.sharing.coverage`."""

import numpy as np
from scipy import stats

import rrisk
from experiments.measure import show, target
from rrisk.functions.measures import Entropic, ExpectedShortfall, Wang

SEEDS = 100


def drawn_with(seed, marginals):
    """A sharing problem draws the same scenarios for every seed of the run, so the seed goes into the model."""

    class Reseeded(rrisk.Joint):
        def sample(self, size, **_):
            return super().sample(size, seed)

    return Reseeded(marginals, scenarios=2**14)


def coverage(name, marginals, total, agents):
    """The law of the sum is `total`, whose quantiles give the truth with no draws."""
    truth = rrisk.solve(rrisk.Sharing(total, agents)).points[0].value
    results = [rrisk.solve(rrisk.Sharing(drawn_with(seed, marginals), agents)) for seed in range(SEEDS)]
    misses = np.array([abs(result.points[0].value - truth) > 2 * result.points[0].stderr for result in results])
    warned = np.array([bool(result.warnings) for result in results])
    honest = np.mean(~misses | warned)
    measured = f"{np.mean(~misses):.0%}; {warned.mean():.0%} warned"
    return target(f"{name}: within two errors", "90%, or a warning", measured, honest >= 0.9)


if __name__ == "__main__":
    gammas = [stats.expon()] * 3, stats.gamma(3)
    normals = [stats.norm()] * 4, stats.norm(0, 2)
    rows = [
        coverage("ES and entropic, gamma", *gammas, [ExpectedShortfall(0.95), Entropic(2)]),
        coverage("ES at 0.999 and Wang, gamma", *gammas, [ExpectedShortfall(0.999), Wang(2)]),
        coverage("Two entropic, normal", *normals, [Entropic(1), Entropic(2)]),
        coverage("Two entropic of low tolerance, normal", *normals, [Entropic(0.3), Entropic(0.4)]),
    ]
    show("Sharing a drawn model", rows)
