"""The neural solver against the published recipe: share of the exact margin, and CPU time.

python -m experiments.shift.against_paper [--seeds 3] [EXPERIMENT ...]
"""

import argparse

from experiments.measure import config_of, problem_of, show, solved, target

EXPERIMENTS = ("three_epicentres", "one_city", "two_cities")


def compare(name, seed):
    overrides = f"experiment=shift/{name}"
    problem = problem_of(overrides)
    exact, exact_seconds = solved(problem, "exact", seed=seed)
    neural, neural_seconds = solved(problem, "neural", seed=seed)
    paper, paper_seconds = solved(problem, "paper", seed=seed, **config_of(overrides).paper)
    exact, neural, paper = (result.points[0] for result in (exact, neural, paper))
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
    solved(problem_of("experiment=shift/one_city"), "neural", steps=5)  # Imports and compilation count for none.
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
