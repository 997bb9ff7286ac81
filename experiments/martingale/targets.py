"""The share of the exact margin that solver=neural attains, and its time against solver=paper.

python -m experiments.martingale.targets [CASE ...] [--seeds 3]

All solvers are judged on the same scenarios. The published recipe runs with the first seed only: its time does not
depend on the seed. It always has the weak transport paper's schedule, which is far cheaper than the parametric paper's.
"""

import argparse

import rrisk
from experiments.measure import problem_of, show, solved, target

# The overrides, the least share of the margin, and the most time as a multiple of the published recipe's.
CASES = {name: ([f"experiment=martingale/{name}"], 0.99, 0.5) for name in ("bull_spread", "bull_spread_coin_flip")} | {
    f"{name}_{assets}": ([f"experiment=martingale/{name}", f"problem.assets={assets}"], 0.95, 3.0)
    for name in ("basket_call", "max_call")
    for assets in (2, 5, 20)
}


def run(problem, solver, seed):
    """The share of the exact margin on the weaker side, the same for the network alone, and the CPU seconds."""
    result, seconds = solved(problem, solver, seed=seed)
    pairs = list(zip(result.points, rrisk.solve(problem, "exact", seed=seed).points, strict=True))
    shares = (min(a.extra[key] / b.extra["margin"] for a, b in pairs) for key in ("margin", "network_margin"))
    return *shares, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    # Neither solver should pay for imports and compilation.
    warm_up = problem_of("experiment=martingale/max_call", "problem.samples=256")
    rrisk.solve(warm_up, "neural", steps=2, progress=False)
    rows, targets = [], []
    for name in arguments.cases:
        overrides, least_share, most_time = CASES[name]
        problem = problem_of(*overrides)
        shares, alone, seconds = zip(*(run(problem, "neural", seed) for seed in range(arguments.seeds)), strict=True)
        paper_share, _, paper_seconds = run(problem, "paper", 0)
        ratio = max(seconds) / paper_seconds
        rows.append(
            {
                "case": name,
                "neural": f"{min(shares):.3%}",
                "network alone": f"{min(alone):.1%}",
                "paper": f"{paper_share:.1%}",
                "neural s": round(max(seconds), 1),
                "paper s": round(paper_seconds, 1),
            }
        )
        targets.append(
            target(f"{name}: margin", f">= {least_share:.0%}", rows[-1]["neural"], min(shares) >= least_share)
        )
        targets.append(target(f"{name}: time / paper", f"<= {most_time}", f"{ratio:.2f}", ratio <= most_time))
    show(f"Share of the exact margin and CPU time, worst of {arguments.seeds} seeds", rows)
    show("Targets", targets)


if __name__ == "__main__":
    main()
