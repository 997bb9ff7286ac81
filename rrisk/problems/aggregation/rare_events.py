"""When too few drawn scenarios bear on a figure for its Monte Carlo error to be trusted."""

from collections.abc import Sequence

import numpy as np

from rrisk.core.result import Point
from rrisk.problems.aggregation.discrete import DiscreteProblem

_FEW_SCENARIOS = 30
_LARGE_ERROR = 0.1  # Of the figure.


def rare_event_warnings(discrete: DiscreteProblem, points: Sequence[Point]) -> list[str]:
    """One warning at most, and none unless the scenarios were drawn."""
    if not discrete.drawn:
        return []
    remedy = f"Draw more: raise {'problem' if discrete.sampled else 'data'}.scenarios above {len(discrete):,}."
    for point in points:
        sizes = max(abs(point.value or 0.0), abs((point.value or 0.0) - (point.reference or 0.0)))
        if point.stderr is not None and point.stderr > _LARGE_ERROR * sizes > 0 and _is_one_signed(discrete):
            return [
                f"The Monte Carlo error is {point.stderr / sizes:.0%} of the figure, and itself uncertain. {remedy}"
            ]
    if discrete.mass is None:
        outcomes = discrete.reference_influence()
        telling = int(np.count_nonzero(outcomes != np.median(outcomes)))
    else:
        telling = round(min(discrete.mass, 1 - discrete.mass) * len(discrete))
    if telling >= _FEW_SCENARIOS:
        return []
    return [
        f"The event is rare: only {telling} of the drawn scenarios bear on the reference figure. The bracket holds for "
        f"this draw, but the figures and their Monte Carlo error may be far off. {remedy}"
    ]


def _is_one_signed(discrete: DiscreteProblem) -> bool:
    """Where gains offset losses, a figure near 0 is no sign of a rare event."""
    return discrete.measure == "exceedance" or bool(discrete.losses.min() >= 0)
