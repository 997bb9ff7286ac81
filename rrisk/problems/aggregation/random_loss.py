"""The figures of a random loss, such as a Monte Carlo pricer, from calls that the search has not seen."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rrisk.core.result import Result
from rrisk.functions.fresh import fresh_value
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.result import Bracket


def valued_afresh(result: Result, discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> Result:
    """The result with the reference and each model valued anew, and the attained side labelled `sampled`."""
    function = discrete.loss.values
    reference = fresh_value(function, discrete.values, discrete.weights, discrete.mass)[0]
    points = []
    for point, bracket in zip(result.points, brackets, strict=True):
        plan = bracket.plan()
        risk, noise = fresh_value(function, plan.risks(discrete), plan.weights, discrete.mass, point.side)
        value = risk - SIGNS[point.side] * point.extra["penalty"]
        attained = "lower" if point.side == "worst" else "upper"
        ends: dict[str, Any] = {"lower": None, "upper": None, attained: value, f"{attained}_basis": "sampled"}
        stderr = math.hypot(noise, point.stderr or 0.0)
        points.append(replace(point, reference=reference, value=value, stderr=stderr, evidence=None, **ends))
    return replace(result, points=tuple(points))
