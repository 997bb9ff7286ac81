"""The error that comes from having only the user's sample: how it reaches a result, and when it cannot be trusted."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.influence import Spread, effective_rows, tail_shape
from rrisk.core.result import Point, Result

FEWEST_IN_TAIL = 10
FEWEST_ROWS = 10  # A shorter table is a law written out, unless it is asked about a tail.
INFINITE_VARIANCE = 0.5  # The shape of a Pareto tail from which there is no variance.
BORDERLINE_SHAPE = 0.4
DOMINATING_ROWS = 10  # Without a variance, about this many rows or fewer carry its estimate, however many there are.

ASSUMPTION = (
    "The data error is how far the figure may be from that of the law behind your sample. It assumes independent rows, "
    "and is no part of the bracket."
)


@dataclass(frozen=True)
class DataError:
    """The sampling error of one point's value, and of its margin over the reference.

    Attributes:
        in_tail: How many scenarios the figure rests on.
        shape: From `tail_shape`, for the values that drive the figure.
        limits: What the figure cannot pass, such as 0 and 1 for a probability.
    """

    value: Spread
    margin: Spread | None
    in_tail: float
    shape: tuple[float, float] | None
    limits: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of_means(cls, influence: Array, reference: Array, weights: Array, counts: Array | None = None) -> Self | None:
        """For a figure and a reference that have no tail level, from each row's influence on them."""
        if len(weights) < FEWEST_ROWS or not np.isfinite(influence).all():
            return None
        counts = np.ones(len(weights)) if counts is None else counts
        sizes = _deviations(influence, weights * counts)
        moving = sizes > 1e-9 * max(sizes.max(), np.ptp(reference))
        # If all rows count alike, the reference tells whether that is because none of them pays.
        in_tail = effective_rows(weights[moving], counts[moving]) if moving.any() or not np.ptp(reference) else math.inf
        value = Spread.of(influence, weights, counts)
        margin = Spread.of(influence - reference, weights, counts)
        # Many small gains beside a few payments would pass for a heavy tail, so the reference must show one too.
        shapes = [
            tail_shape(weights * each, counts.sum()) for each in (sizes, _deviations(reference, weights * counts))
        ]
        fitted = [shape for shape in shapes if shape is not None]
        return cls(value, margin, in_tail, min(fitted) if len(fitted) == len(shapes) else None)

    @property
    def is_thin(self) -> bool:
        return self.in_tail < FEWEST_IN_TAIL - 0.5

    def heavy_shape(self, threshold: float, stderrs: float) -> float | None:
        """The tail's shape, if it passes the threshold by so many standard errors and few rows carry the variance."""
        if self.shape is None or self.value.peak * DOMINATING_ROWS < 1:
            return None
        shape, stderr = self.shape
        return shape if shape - stderrs * stderr > threshold else None


def with_data_errors(result: Result, errors: Sequence[DataError | None]) -> Result:
    """The result with the data error of each point that has one, and what the reader must know about it."""
    points = []
    used = []
    for point, error in zip(result.points, errors, strict=True):
        if error is not None and point.value is not None and math.isfinite(point.value + error.value.stderr):
            point = replace(point, **_fields(point, point.value, error))
            used.append(error)
        points.append(point)
    if not used:
        return result
    notes = [ASSUMPTION]
    if any(point.data_interval and point.reference is not None and not point.margin_data_interval for point in points):
        notes.append("The margin has no data error: the reference rests on too few rows for one to hold.")
    warnings = []
    if thin := [error.in_tail for error in used if error.is_thin]:
        warnings.append(
            f"The tail holds about {min(thin):.2g} scenarios, too few for the data error to be trusted: larger losses "
            "may be missing from the sample. Give more rows, or ask about a less remote tail."
        )
    if heavy := _largest(error.heavy_shape(INFINITE_VARIANCE, 0.5) for error in used):
        warnings.append(
            f"The tail looks too heavy to have a variance (Pareto shape {heavy:.2f}, above 0.5), so the data error "
            "cannot be trusted, and the true figure may lie above its interval. Check the largest rows."
        )
    elif heavy := _largest(error.heavy_shape(BORDERLINE_SHAPE, 0) for error in used):
        notes.append(f"The tail is heavy (Pareto shape about {heavy:.1f}), so the interval may cover less than 90%.")
    return replace(result, points=tuple(points), notes=(*result.notes, *notes), warnings=(*result.warnings, *warnings))


def _fields(point: Point, value: float, error: DataError) -> dict[str, Any]:
    fields = {"data_stderr": error.value.stderr, "data_interval": _within(error.value.interval(value), *error.limits)}
    if error.margin is None or point.reference is None:
        return fields
    margin = value - point.reference
    # On any sample, the worst case is at least the reference and the best case at most that.
    least = 0.0 if point.side == "worst" and margin >= 0 else -math.inf
    most = 0.0 if point.side == "best" and margin <= 0 else math.inf
    spread = error.margin if error.margin.stderr > 1e-12 * error.value.stderr else Spread()  # Else it is rounding.
    interval = _within(spread.interval(margin), least, most)
    return fields | {"margin_data_stderr": spread.stderr, "margin_data_interval": interval}


def _deviations(values: Array, masses: Array) -> Array:
    return np.abs(values - np.quantile(values, 0.5, weights=masses, method="inverted_cdf"))


def _within(interval: tuple[float, float], least: float, most: float) -> tuple[float, float]:
    return max(interval[0], least), min(interval[1], most)


def _largest(shapes: Iterable[float | None]) -> float | None:
    return max((shape for shape in shapes if shape is not None), default=None)
