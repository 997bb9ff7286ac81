"""The one rule, for every family and solver, by which a result's status and warnings follow from its brackets."""

import math
from dataclasses import replace

from rrisk.core.result import Point, Result

_MOST_POINTS_NAMED = 6


def judged(result: Result, accepted_width: float | None = None) -> Result:
    """`result` with a warning for each point that is not certified, and a status that claims no more than is true.

    A missing side is not `converged`, since nothing then shows that the search went far enough. Nor are two bounds far
    apart, unless the user asked for no better than `accepted_width`.
    """
    status = result.status
    wide = [point.width for point in result.points if point.width is not None and not point.certified]
    one_sided = any(point.lower is None or point.upper is None for point in result.points)
    if status == "converged" and (one_sided or max(wide, default=0.0) > (accepted_width or 0.0)):
        status = "not_converged"
    warnings = (*bracket_warnings(result), *result.warnings)
    if status == "not_converged" and not warnings:
        warnings = ("The solver did not meet its own criterion. The bounds still hold.",)
    return replace(result, status=status, warnings=warnings)


def bracket_warnings(result: Result) -> list[str]:
    """How to read the points that are not certified. An unbounded one is explained by its family."""
    doubtful = [point for point in result.points if not point.certified and not math.isinf(point.value or 0.0)]
    warnings = [f"{place(point)}: {reading(point)}." for point in doubtful[:_MOST_POINTS_NAMED]]
    if len(doubtful) > _MOST_POINTS_NAMED:
        warnings.append(f"{len(doubtful) - _MOST_POINTS_NAMED} more points are not certified either.")
    return warnings


def reading(point: Point) -> str:
    """What the point's bounds say, and no more."""
    lower, upper = point.bounds
    if lower is None and upper is None:
        return "an estimate only; no bound is known"
    if upper is None:
        return f"at least {lower:,.7g}; no upper bound is known"
    if lower is None:
        return f"at most {upper:,.7g}; no lower bound is known"
    return f"between {lower:,.7g} and {upper:,.7g}, which is too wide to certify"


def place(point: Point) -> str:
    settings = [f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in point.at.items()]
    return f"The {point.side} case at {', '.join(settings)}" if settings else f"The {point.side} case"
