"""Accuracy and time of solver=neural on the three uniform examples, beside solver=paper.

Times are CPU seconds on one thread, for one radius. Name examples as arguments to run only those.
"""

import sys

import torch

from experiments.aggregation.known import RADII, known
from experiments.measure import config_of, problem_of, show, solved, target


def run(example, solver, *overrides, seed=0):
    name = f"experiment=aggregation/{example}"
    problem, settings = problem_of(name, *overrides), config_of(name).paper if solver == "paper" else {}
    return solved(problem, solver, seed=seed, **settings)


def error(example, point, value):
    return abs(value / known(example, point.at["radius"]) - 1)


def main(examples):
    torch.set_num_threads(1)
    for example in examples:
        points = [
            p
            for seed in range(3)
            for p in run(example, "neural", f"problem.radius={RADII[example]}", seed=seed)[0].points
        ]
        worst, widest = max(error(example, p, p.value) for p in points), max(p.width for p in points)
        ours, (published, slow) = run(example, "neural")[1], run(example, "paper")
        point = published.points[0]
        rows = [
            target("largest error", "0.3%", f"{worst:.3%} (widest bracket {widest:.3%})", worst <= 0.003),
            target(
                "time against solver=paper", "0.2", f"{ours / slow:.3f} ({ours:.1f} s, {slow:.0f} s)", ours <= slow / 5
            ),
        ]
        show(example, rows)
        print(
            f"solver=paper: penalised dual off by {error(example, point, point.extra['penalised_value']):.2%}; "
            f"bracket {point.lower:.5f} to {point.upper:.5f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or RADII)
