"""Value a finished model with new calls of a random function, so that the search's luck with the noise is gone."""

import math
from collections.abc import Callable

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.tails import upper_tail

FEWEST_CALLS = 32
MOST_CALLS = 256
AFFORDABLE_ROWS = 2**20


def fresh_value(
    function: Callable[[Array], Array], points: Array, weights: Array, mass: float | None = None, side: str = "worst"
) -> tuple[float, float]:
    """The figure of the function's noise-free mean under a model, and its standard error.

    The model gives `weights` (n,) to `points` (n, d). The figure is the mean, or with `mass` the ES at level 1 - mass.
    The error comes from the spread between whole calls, so it also holds if the rows of a call share their noise.

    Noise biases an ES, and the bias is kept on the safe side of an attained bound. For the worst case, the tail is
    chosen with some calls and valued with others, which errs low. For the best case the same calls do both, which errs
    high.
    """
    calls = min(max(AFFORDABLE_ROWS // len(points), FEWEST_CALLS), MOST_CALLS)
    if mass is None:
        figures = np.array([weights @ function(points) for _ in range(calls)])
        return float(figures.mean()), _standard_error(figures)
    averages = sum(function(points) for _ in range(calls)) / calls
    tail = upper_tail(np.asarray(averages), weights, mass)
    shares = tail.masses / tail.masses.sum()
    figures = np.array([shares @ function(points[tail.rows]) for _ in range(calls)])
    figure = figures.mean() if side == "worst" else tail.mean(np.asarray(averages))
    return float(figure), _standard_error(figures)


def _standard_error(figures: Array) -> float:
    return float(figures.std(ddof=1) / math.sqrt(len(figures)))
