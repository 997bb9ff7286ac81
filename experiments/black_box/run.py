"""The share of the true margin that the default solver attains on losses that it sees only as torch functions.

python -m experiments.black_box.run [WORD ...] [--half development|held-out] [--seeds 3]

Only the cases whose names hold all the words are run. Each line is the worst over the seeds.
"""

import argparse
import resource

from experiments.black_box import aggregation, transport
from experiments.measure import show, solved, target

CASES = [*aggregation.CASES, *transport.CASES]
LEAST_SHARE = 0.95


def measured(case, seeds):
    shares = []
    network_shares = []
    times = []
    for seed in range(seeds):
        problem = case.problem()
        result, seconds = solved(problem, seed=seed)
        point = result.points[0]
        exact = case.exact(problem, seed)
        shares.append((point.value - point.reference) / exact)
        if "network_margin" in point.extra:
            network_shares.append(point.extra["network_margin"] / exact)
        times.append(seconds)
    alone = round(min(network_shares), 3) if network_shares else None
    return {"case": case.name, "share": round(min(shares), 4), "network alone": alone, "CPU s": round(max(times), 1)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--half", choices=["development", "held-out"], default="held-out")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    half = [case for case in CASES if case.held_out == (arguments.half == "held-out")]
    rows = []
    for case in half:
        if all(word in case.name for word in arguments.words):
            rows.append(measured(case, arguments.seeds))
            print(*rows[-1].values(), sep=" | ", flush=True)
    if not rows:
        parser.error("No case has all these words in its name.")
    show(f"The {arguments.half} half", rows)
    share = min(row["share"] for row in rows)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    targets = [
        target("Share of the margin", LEAST_SHARE, share, share >= LEAST_SHARE),
        target("Peak memory, GB", 2, round(memory, 2), memory < 2),
    ]
    show("Targets", targets)


if __name__ == "__main__":
    main()
