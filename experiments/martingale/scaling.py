"""Time and peak memory at the usual sizes, at 100 assets, and at ten times the usual sizes.

python -m experiments.martingale.scaling
"""

from experiments.measure import in_fresh_process, problem_of, show, solved, target

CASES = [
    ("max_call", 20, "neural", None),
    ("max_call", 100, "neural", None),
    ("basket_call", 100, "neural", None),
    ("max_call", 200, "neural", None),
    ("max_call", 20, "exact", 2**14),
    ("max_call", 20, "exact", 2**18),
    ("max_call", 200, "exact", None),
]


def run(name, assets, solver, samples):
    overrides = [f"experiment=martingale/{name}", f"problem.assets={assets}", f"problem.samples={samples or 'null'}"]
    result, seconds = solved(problem_of(*overrides), solver)
    return {
        "scenarios": result.details["scenarios"],
        "margin": round(result.points[0].extra["margin"], 6),
        "left open": f"{result.points[0].extra['open_share']:.2%}",
        "CPU s": round(seconds, 1),
    }


def main():
    rows = []
    for case in CASES:
        figures, gigabytes = in_fresh_process(run, *case)
        rows.append({"payoff": case[0], "assets": case[1], "solver": case[2], **figures, "GB": round(gigabytes, 2)})
    show("Each in a fresh process, with its imports", rows)
    peak = max(row["GB"] for row in rows if row["assets"] == 100)
    show("Targets", [target("100 assets", "< 2 GB", f"{peak} GB", peak < 2)])


if __name__ == "__main__":
    main()
