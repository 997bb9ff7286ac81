"""How often value ± 1.96 stderr holds the model's own CVA, over seeds, and how often a miss comes with no warning."""

import sys

import numpy as np

import rrisk
from experiments.measure import show, target
from rrisk.distributions.cva_examples import FXForward

DATES = [1, 2, 3, 4, 5]
STRESSES = {"best": -np.inf, "independent": 0.0, "worst": np.inf}
TRUTH_PATHS = 2_000_000


def walk(rng, size):
    return rng.standard_normal((size, len(DATES))).cumsum(1)


MODELS = {
    "FX forward": FXForward(steps=5, maturity=5),
    "always exposed": lambda rng, size: walk(rng, size) + 6,
    "lognormal, 50%": lambda rng, size: np.exp(0.5 * walk(rng, size)) - 1,
    "exposed on 1% of paths": lambda rng, size: walk(rng, size) - 5.4,
    "exposed on 0.03% of paths": lambda rng, size: walk(rng, size) - 7.8,
}


def solved(model, paths, theta, seed):
    problem = rrisk.CVA(model, dates=DATES, paths=paths, hazard=0.02, theta=theta, stress_curve=False)
    return rrisk.solve(problem, "exact", seed=seed)


def coverage(model, paths, theta, truth, seeds):
    """For each seed, whether the interval holds the truth, and whether the run has a warning."""
    results = [solved(model, paths, theta, seed) for seed in range(1, seeds + 1)]
    errors = np.array([(each.points[0].value - truth.value, each.points[0].stderr) for each in results])
    held = np.abs(errors[:, 0]) <= 1.96 * np.hypot(errors[:, 1], truth.stderr) + 1e-12
    return held, np.array([bool(each.warnings) for each in results])


def main(seeds=100):
    rows = []
    unwarned = []
    for name, model in MODELS.items():
        truths = solved(model, TRUTH_PATHS, list(STRESSES.values()), 0).points
        for (case, theta), truth in zip(STRESSES.items(), truths, strict=True):
            for paths in (300, 10_000) if truth.value else ():
                held, warned = coverage(model, paths, theta, truth, seeds)
                unwarned += held[~warned].tolist()
                rows.append(
                    {"model": name, "case": case, "paths": paths, "covered": held.mean(), "warned": warned.mean()}
                    | {"missed with no warning": (~held & ~warned).mean()}
                )
    show(f"Coverage of a nominal 95% interval over {seeds} seeds", rows)
    silent = max(row["missed with no warning"] for row in rows)
    overall = float(np.mean(unwarned))
    targets = [
        target(f"coverage of the {len(unwarned):,} runs with no warning", "0.93", overall, overall >= 0.93),
        target("most silent misses in one row", "0.12", silent, silent <= 0.12),
    ]
    show("Targets", targets)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
