"""How often the 90% data interval covers the truth, and how its standard error compares with a bootstrap's.

`python -m experiments.data_error [PART ...] [--samples N] [--danish FILE]`. The truth is the answer on a far larger
sample, or for `tails` a closed form.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import rrisk
from experiments.measure import cpu_timed, problem_of, show, target
from rrisk.core.verdict import place
from rrisk.functions.measures import Entropic, ExpectedShortfall, Wang
from rrisk.functions.payoffs import BasketCall, Call, Digital
from rrisk.functions.reinsurance import Programme

LAYERS = Programme([{"risk": "X3", "retention": 8, "limit": 10}, {"retention": 18, "limit": 5}])


def losses(rng, rows, sigma=0.7):
    """Three lognormal risks of different sizes, with a common factor."""
    scores = 0.6 * rng.normal(size=(rows, 1)) + 0.8 * rng.normal(size=(rows, 3))
    return np.exp(sigma * scores) * [1, 2, 4]


def prices(rng, rows, assets=1):
    return rng.lognormal(0, 0.25, (rows, assets))


def paths(rng, rows):
    return rng.normal(size=(rows, 6)).cumsum(1)


def cva(exposures, **asked):
    return rrisk.CVA(exposures, dates=range(1, 7), hazard=0.03, stress_curve=False, **asked)


# For each part: how to draw rows, how many make a sample and the truth, and the problem.
CASES = {
    "aggregation": [
        (losses, 2000, 4_000_000, partial(rrisk.Aggregation, level=0.95, radius=[0.02, 0.1, np.inf])),
        (partial(losses, sigma=1), 2000, 4_000_000, partial(rrisk.Aggregation, level=0.99, radius=[0.005, 0.05])),
    ],
    "var": [(losses, 1000, 60_000, partial(rrisk.Aggregation, measure="var", level=0.9, radius=0.02, side="both"))],
    "exceedance": [(losses, 1000, 60_000, partial(rrisk.Aggregation, measure="exceedance", threshold=17, radius=0.02))],
    "programme": [(losses, 1000, 60_000, partial(rrisk.Aggregation, level=0.9, radius=0.05, loss=LAYERS))],
    "marginals_only": [
        (losses, 2000, 1_000_000, partial(rrisk.MarginalsOnly, measure=["var", "es"], side="both", points=256)),
    ],
    "shift": [
        (
            partial(prices, assets=3),
            500,
            200_000,
            partial(rrisk.Shift, BasketCall(1.1), radius=0.5, norm="standardised"),
        ),
        (prices, 500, 200_000, partial(rrisk.Shift, Digital(1.3), weight=30, side="both")),
    ],
    "martingale": [(prices, 500, 200_000, partial(rrisk.Martingale, Call(1.2), h=1, order=2, radius=0.1))],
    "sharing": [
        (losses, 1000, 2_000_000, lambda rows: rrisk.Sharing(rows, [ExpectedShortfall(0.9), Entropic(5)])),
        (losses, 1000, 2_000_000, lambda rows: rrisk.Sharing(rows, [ExpectedShortfall(0.8), Wang(1)])),
    ],
    "cva": [
        (paths, 1000, 200_000, partial(cva, stress=[0.5, 1, -0.5])),
        (paths, 1000, 100_000, partial(cva, eta=0.05, reference=0.3)),
    ],
}


def coverage(part, samples):
    for draw, rows, many, problem in CASES[part]:
        rng = np.random.default_rng(0)
        truths = rrisk.solve(problem(draw(rng, many))).points
        results = [rrisk.solve(problem(draw(rng, rows))) for _ in range(samples)]
        warned = np.mean([any("data error" in warning for warning in result.warnings) for result in results])
        for index, truth in enumerate(truths):
            for name in ("data", "margin_data") if truth.margin_data_stderr else ("data",):
                points = [result.points[index] for result in results]
                points = [point for point in points if getattr(point, f"{name}_interval")]
                figures = np.array([point.value - (name != "data" and point.reference) for point in [truth, *points]])
                low, high = np.transpose([getattr(point, f"{name}_interval") for point in points])
                covered = np.mean((low <= figures[0]) & (figures[0] <= high))
                stated = np.sqrt(np.mean([getattr(point, f"{name}_stderr") ** 2 for point in points]))
                row = target(
                    f"{place(truth)}: {name}_interval", "85% to 95%", f"{covered:.1%}", 0.85 <= covered <= 0.95
                )
                yield row | {
                    "stated / true error": f"{stated / figures[1:].std():.2f}",
                    "warned": f"{warned:.0%}",
                    "given": len(points),
                }


def radii(samples):
    """The least radius at which the worst ES reaches a target."""
    rng = np.random.default_rng(0)
    problem = partial(rrisk.Aggregation, level=0.9, target=23)
    truth = rrisk.solve(problem(losses(rng, 1_000_000))).points[0].at["radius"]
    points = [rrisk.solve(problem(losses(rng, 10_000))).points[0] for _ in range(samples)]
    low, high = np.transpose(
        [point.extra["radius_data_interval"] for point in points if "radius_data_interval" in point.extra]
    )
    covered = np.mean((low <= truth) & (truth <= high))
    yield target(f"The radius {truth:.3g}", "85% to 95%", f"{covered:.1%} of {len(low)}", 0.85 <= covered <= 0.95)


def tails(samples):
    """ES at 0.95 of one generalised Pareto risk: where the interval stops holding, and how often a run says so."""
    rng = np.random.default_rng(0)
    for shape in (0.0, 0.25, 0.4, 0.5, 0.65, 0.85):
        law = stats.genpareto(shape)
        truth = (law.ppf(0.95) + 1) / (1 - shape)
        row = {"shape": shape}
        for in_tail in (3, 10, 20, 100):
            tables = (law.rvs((20 * in_tail, 2), random_state=rng) * [1, 0] for _ in range(samples))
            results = [rrisk.solve(rrisk.Aggregation(table, radius=0)) for table in tables]
            low, high = np.transpose([result.points[0].data_interval for result in results])
            warned = np.mean([bool(result.warnings) for result in results])
            row[f"{in_tail} in the tail"] = f"{np.mean((low <= truth) & (truth <= high)):.0%}, warned {warned:.0%}"
        yield row


def danish(file, samples):
    claims = pd.read_csv(file)[["Building", "Contents", "Profits"]].to_numpy()
    rng = np.random.default_rng(0)
    for level in (0.95, 0.99):
        problem = partial(rrisk.Aggregation, level=level, radius=0.05)
        result = rrisk.solve(problem(claims))
        yield target(f"Warnings at {level}", "0", len(result.warnings), not result.warnings)
        points = [rrisk.solve(problem(rng.choice(claims, len(claims)))).points[0] for _ in range(5 * samples)]
        values, references = np.transpose([(point.value, point.reference) for point in points])
        for name, figures in (("data_stderr", values), ("margin_data_stderr", values - references)):
            stated = getattr(result.points[0], name)
            measured = f"{stated:.3g} against {figures.std():.3g}"
            yield target(
                f"{name} at {level}", "a bootstrap's, to 15%", measured, abs(stated / figures.std() - 1) <= 0.15
            )


def cost(file):
    """The CPU time spent on the data error, beside that of a whole command in a new process, and of a large solve."""
    with tempfile.TemporaryDirectory() as folder:
        job = ["problem=aggregation", f"data.file={file}", "data.columns=[Building,Contents,Profits]"]
        job += ["problem.level=0.99", "problem.radius=0.05", f"output={folder}/run"]
        before = os.times()
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "rrisk", *job], capture_output=True, check=True
        )
        after = os.times()
    whole = after.children_user + after.children_system - before.children_user - before.children_system
    share = _seconds_added(problem_of(*job))[0] / whole
    yield target("Added to the Danish command", "at most 25%", f"{share:.1%}", share <= 0.25)
    loaded = b"scipy.stats" in done.stderr
    yield target("It imports scipy.stats", "no", "yes" if loaded else "no", not loaded)
    large = rrisk.Aggregation(np.random.default_rng(0).lognormal(size=(250_000, 6)), radius=np.geomspace(0.01, 1, 10))
    added, without = _seconds_added(large)
    yield target("Added to the solve alone, ten radii on 250,000 rows", "-", f"{added / without:.0%}", True)


def _seconds_added(problem):
    solve = partial(rrisk.solve, problem)
    with patch("rrisk.problems.aggregation.result.with_data_error", lambda result, *_: result):
        without = cpu_timed(solve, 5)[1]
    return cpu_timed(solve, 5)[1] - without, without


# The share covered is itself uncertain: by 3 points on 100 samples, and by 1 on 1,000.
SAMPLES = {"aggregation": 1000, "sharing": 300, "danish": 300, "target": 150, "tails": 150}
SAMPLES |= {"shift": 200, "martingale": 200, "cva": 200}
PARTS = [*CASES, "target", "tails", "danish", "cost"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--samples", type=int, help="How many to draw for each case")
    parser.add_argument("--danish", help="The Danish fire claims, with the columns Building, Contents and Profits")
    given = parser.parse_args()
    for part in given.parts or PARTS:
        samples = given.samples or SAMPLES.get(part, 100)
        if part in CASES:
            show(part, list(coverage(part, samples)))
        elif part == "target":
            show("A target", list(radii(samples)))
        elif part == "tails":
            show("Coverage by the tail's shape and size", list(tails(samples)))
        elif given.danish and part == "cost":
            show("Cost", list(cost(given.danish)))
        elif given.danish:
            show("The Danish claims", list(danish(given.danish, samples)))
