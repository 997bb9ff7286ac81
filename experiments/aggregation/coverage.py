"""How often aggregation's figure for a drawn reference lies within two and three standard errors of the truth.

python -m experiments.aggregation.coverage [--seeds 25]

The reference is normal, so the truth is in closed form with no ambiguity, and with any dependence allowed. With 16
replicates an honest error covers 93.6% and 99.1%. A run that warns of its error is not counted against the targets.
"""

import argparse

import numpy as np
from scipy import stats

from experiments.measure import show, target
from rrisk import Aggregation, Joint, solve
from rrisk.functions.losses import StopLoss

DEVIATIONS = np.array([1.0, 2.0, 3.0])


def excess(deviation, retention):
    z = retention / deviation
    return deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def cases():
    reference = Joint([stats.norm(scale=deviation) for deviation in DEVIATIONS], scenarios=8192)
    independent = np.linalg.norm(DEVIATIONS)
    for level in (0.95, 0.995):
        standard = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
        yield f"ES at {level}, radius 0", Aggregation(reference, level=level, radius=0), independent * standard
        yield (
            f"ES at {level}, radius inf",
            Aggregation(reference, level=level, radius=np.inf),
            DEVIATIONS.sum() * standard,
        )
    for z in (2, 3, 4):
        problem = Aggregation(reference, loss=StopLoss(z * independent), measure="mean", radius=0)
        yield f"stop-loss at {z} σ", problem, excess(independent, z * independent)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25)
    seeds = parser.parse_args().seeds
    rows = []
    unwarned = []
    for name, problem, truth in cases():
        results = [solve(problem, "exact", seed=seed) for seed in range(seeds)]
        scores = np.array([abs(each.points[0].value - truth) / (each.points[0].stderr or 1e-300) for each in results])
        warned = np.array([bool(each.warnings) for each in results])
        unwarned.extend(scores[~warned])
        shares = {f"within {errors}": f"{(scores <= errors).mean():.0%}" for errors in (2, 3)}
        rows.append({"case": name, **shares, "warned": int(warned.sum())})
    show(f"Coverage over {seeds} seeds", rows)
    targets = []
    for errors, goal in ((2, 0.9), (3, 0.975)):
        covered = np.mean(np.array(unwarned) <= errors)
        targets.append(target(f"within {errors}", f">= {goal:.1%}", f"{covered:.1%}", covered >= goal))
    show("Targets", targets)


if __name__ == "__main__":
    main()
