"""The exact solver's time against one sort, both solvers' time and memory as the sample grows, and many agents."""

import argparse

import numpy as np
import pandas as pd

import rrisk
from experiments.measure import config_of, cpu_timed, in_fresh_process, problem_of, show, solved, target
from rrisk.cli.config import plain

PAIR = [{"kind": "es", "level": 0.95}, {"kind": "entropic", "tolerance": 20}]


def losses(size):
    return np.random.default_rng(0).lognormal(1, 1, size)


def against_sort(groups):
    """From the raw array to the result, so the checks on the input are included."""
    sample = losses(1_000_000)
    sort = cpu_timed(lambda: np.sort(sample), 5)[1]
    weights = np.random.default_rng(1).random(len(sample))
    cases = [(name, agents, None) for name, agents in groups.items()] + [("ES, entropic; weighted", PAIR, weights)]
    rows = []
    for name, agents, masses in cases:
        seconds = cpu_timed(lambda a=agents, w=masses: rrisk.solve(rrisk.Sharing(sample, a, weights=w)), 5)[1]
        rows.append({"agents": name, "seconds": seconds, "sorts": seconds / sort})
    return rows


def cost(solver, size):
    solved(rrisk.Sharing(losses(100), PAIR), solver, steps=1)  # Imports and compiles.
    result, seconds = solved(rrisk.Sharing(losses(size), PAIR), solver)
    return {"solver": solver, "losses": size, "seconds": seconds, "width": result.points[0].width}


def accuracy(name, problem, seeds):
    best = rrisk.solve(problem, "exact").points[0].value
    runs = [solved(problem, "neural", seed=seed) for seed in range(seeds)]
    return {
        "case": name,
        "exact": best,
        "worst error": max(result.points[0].value / best - 1 for result, _ in runs),
        "unpolished": max(result.details["capital_before_polishing"] / best - 1 for result, _ in runs),
        "widest bracket": max(result.points[0].width for result, _ in runs),
        "seconds": min(seconds for _, seconds in runs),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--danish", metavar="FILE", help="a CSV file of the Danish fire losses, with a column Total")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    ten = plain(config_of("experiment=sharing/ten_agents").problem.agents)

    groups = {"ES, entropic": PAIR, "Wang, entropic": [{"kind": "wang", "shift": 0.5}, PAIR[1]], "ten agents": ten}
    speeds = against_sort(groups)
    show("The exact solver on a million losses", speeds)

    costs = []
    for solver, sizes in (("exact", (100, 1_000_000, 10_000_000)), ("neural", (100_000, 1_000_000))):
        for size in sizes:
            row, peak = in_fresh_process(cost, solver, size)
            costs.append({**row, "peak GB": peak})
    show("Time and memory", costs)
    base, million, ten_million = (row["peak GB"] for row in costs[:3])
    growth = (ten_million - base) / (million - base)

    problems = {"ten agents": problem_of("experiment=sharing/ten_agents")}
    if options.danish:
        claims = pd.read_csv(options.danish)["Total"]
        problems |= {"Danish": rrisk.Sharing(claims, PAIR), "Danish, ten agents": rrisk.Sharing(claims, ten)}
    errors = [accuracy(name, problem, options.seeds) for name, problem in problems.items()]
    show("The neural solver against the exact one", errors)

    sorts, error = max(row["sorts"] for row in speeds), max(row["worst error"] for row in errors)
    targets = [
        target("exact time in sorts", "20", f"{sorts:.1f}", sorts <= 20),
        target("memory at ten times the losses", "about 10", f"{growth:.1f}", growth <= 12),
        target("neural error", "1e-3", f"{error:.1e}", error <= 1e-3),
    ]
    show("Targets", targets)


if __name__ == "__main__":
    main()
