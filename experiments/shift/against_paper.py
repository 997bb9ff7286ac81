"""The neural solver against the published recipe: share of the exact margin, and CPU time.

python -m experiments.shift.against_paper [--seeds 3] [EXPERIMENT ...]
"""

import argparse
import time

import rrisk
from experiments.measure import config_of, problem_of, show, target

EXPERIMENTS = ("three_epicentres", "one_city", "two_cities")


def cpu_timed(problem, solver, seed, **settings):
    started = time.process_time()
    point = rrisk.solve(problem, solver, seed=seed, progress=False, **settings).points[0]
    return point, time.process_time() - started


def compare(name, seed):
    overrides = f"experiment=shift/{name}"
    problem = problem_of(overrides)
    exact, exact_seconds = cpu_timed(problem, "exact", seed)
    neural, neural_seconds = cpu_timed(problem, "neural", seed)
    paper, paper_seconds = cpu_timed(problem, "paper", seed, **config_of(overrides).paper)
    margin = exact.extra["margin"]
    return {
        "experiment": name,
        "seed": seed,
        "exact margin": margin,
        "neural share": neural.extra["margin"] / margin,
        "network alone": neural.extra.get("network_margin", float("nan")) / margin,
        "paper share": paper.extra["margin"] / margin,
        "exact s": round(exact_seconds, 2),
        "neural s": round(neural_seconds, 2),
        "paper s": round(paper_seconds, 2),
        "time ratio": round(neural_seconds / paper_seconds, 3),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=EXPERIMENTS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    cpu_timed(problem_of("experiment=shift/one_city"), "neural", 0, steps=5)  # Imports and compilation count for none.
    targets = []
    for name in arguments.experiments:
        rows = [compare(name, seed) for seed in range(arguments.seeds)]
        show(name, rows)
        share, ratio = min(row["neural share"] for row in rows), max(row["time ratio"] for row in rows)
        targets.append(target(f"{name}: share of the exact margin", ">= 0.99", share, share >= 0.99))
        targets.append(target(f"{name}: time against solver=paper", "<= 0.5", ratio, ratio <= 0.5))
    show("Targets, at the worst seed", targets)


if __name__ == "__main__":
    main()
