"""Marginals-only bounds: the Pareto table, the DNB tails, and speed beside the rearrangement-algorithm package.

That package is GPL, and no dependency of rrisk: pip install rearrangement-algorithm for this benchmark only.
python -m experiments.aggregation.marginals_only [DNB_TAILS_CSV]
"""

import sys

import numpy as np
import pandas as pd

import rrisk
from experiments.measure import in_fresh_process, problem_of, show, target, timed
from rrisk.distributions.marginals import GPD, Empirical

# McNeil, Frey and Embrechts, Quantitative Risk Management, Example 8.31: worst and best VaR, worst and best ES.
PUBLISHED = {8: [465, 31, 498, 178], 56: [3454, 53, 3486, 472]}


def pareto_table():
    for risks, printed in PUBLISHED.items():
        points = rrisk.solve(problem_of("experiment=marginals_only/pareto", f"problem.copies={risks}")).points
        measured = f"{', '.join(f'{point.value:.2f}' for point in points)}; worst VaR width {points[0].width:.3%}"
        met = [round(point.value) for point in points] == printed and points[0].width <= 0.005
        yield target(f"{risks} Pareto risks", f"{printed}, 0.5%", measured, met)


def dnb(file):
    laws = dict(problem_of("experiment=aggregation/bank").reference.marginals)
    laws |= {name.lower(): Empirical(column, tail=0.01) for name, column in pd.read_csv(file).items()}
    point = rrisk.solve(rrisk.MarginalsOnly(laws, level=0.9997)).points[0]
    yield target(
        "DNB tails", "0.5%", f"{point.lower:,.0f} to {point.upper:,.0f}, {point.width:.3%}", point.width <= 0.005
    )


def beside_the_package():
    try:
        from rearrangement_algorithm import bounds_VaR
    except ImportError:
        print("The package rearrangement-algorithm is not installed, so the comparison with it is left out.")
        return

    problem = rrisk.MarginalsOnly([GPD(0.5, 0.5)] * 56, level=0.999, points=10_000)
    result, ours = timed(lambda: rrisk.solve(problem), 3)
    quantiles = [lambda level: (1 - level) ** -0.5 - 1] * 56
    with np.errstate(divide="ignore"):
        ((low, _), _), theirs = timed(lambda: bounds_VaR(0.999, quantiles, num_steps=10_000, method="upper"))
    measured = f"{theirs / ours:.1f} ({ours:.2f} s for {result.points[0].lower:.1f}, {theirs:.1f} s for {low:.1f})"
    yield target("speed-up, 56 risks at 10,000 points", "5", measured, theirs >= 5 * ours)


def many(risks):
    """Each marginal is an object of its own, so that no work is shared."""
    result = rrisk.solve(rrisk.MarginalsOnly([GPD(0.5, 0.5) for _ in range(risks)], level=0.999))
    return f"{result.seconds:.1f} s, width {result.points[0].width:.2%}, {result.status}"


if __name__ == "__main__":
    rows = [*pareto_table(), *(dnb(sys.argv[1]) if sys.argv[1:] else ()), *beside_the_package()]
    for risks in (64, 648):
        outcome, memory = in_fresh_process(many, risks)
        rows.append(target(f"{risks} risks", "2 GB", f"{memory:.2f} GB, {outcome}", memory < 2))
    show("Marginals only", rows)
