"""The sampling error of a figure that moves, to first order, like the mean of one influence value for each row."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from rrisk.core.checks import Array

CONFIDENCE = 0.9
_FARTHEST = 4.5  # Standard errors. Where one row dominates, the formula goes on to 8, which covers hardly more often.
_FEWEST_EXCESSES = 20
_MOST_EXCESSES = 1000
_SHAPE_CANDIDATES = 40
_THINNED_FROM = 40_000
_BODY_ROWS = 12_000


@dataclass(frozen=True)
class Spread:
    """The law of a sum of independent terms t: `stderr` = √Σt², `skewness` = Σt³ / stderr³, `peak` = Σt⁴ / stderr⁴.

    1 / `peak` is the number of equal terms that would share the variance as evenly.
    """

    stderr: float = 0.0
    skewness: float = 0.0
    peak: float = 0.0

    @classmethod
    def of(cls, influence: Array, weights: Array, counts: Array | float = 1.0) -> Self:
        """Of the weighted mean of `influence`. An entry may stand for `counts` rows, each with its weight."""
        masses = weights * counts
        mean = masses @ influence / masses.sum()
        terms = weights * (influence - mean)
        unbiased = 1 / math.sqrt(max(1 - float(masses @ weights), 0.5))
        return cls.of_terms(unbiased * terms, counts)

    @classmethod
    def of_terms(cls, terms: Array, counts: Array | float = 1.0) -> Self:
        """Of the sum of centred terms."""
        unit = float(np.abs(terms).max(initial=0.0))
        if unit == 0:
            return cls()
        terms = terms / unit  # Fourth powers of money would overflow.
        squares = counts * terms * terms
        variance = float(squares.sum())
        skewness = float(squares @ terms) / variance**1.5
        return cls(unit * math.sqrt(variance), skewness, float(squares @ (terms * terms)) / variance**2)

    def __add__(self, other: Self) -> Self:
        """Of the sum of two independent errors."""
        stderr = math.hypot(self.stderr, other.stderr)
        if stderr == 0:
            return self
        skewness = sum(part.skewness * (part.stderr / stderr) ** 3 for part in (self, other))
        peak = sum(part.peak * (part.stderr / stderr) ** 4 for part in (self, other))
        return type(self)(stderr, skewness, peak)

    def interval(self, figure: float) -> tuple[float, float]:
        """A studentised 90% interval, corrected for skewness.

        A sample that lacks its share of large losses has both a low figure and a low standard error, so figure ±
        1.645 stderr misses far too often. With γ the skewness and T = (figure - truth) / stderr, the monotone
        T + γT²/3 + γ²T³/27 + γ/6 is nearly symmetric (Hall, 1992). It is compared with Student's law, whose degrees of
        freedom are about the number of rows for normal data, and fall where few rows carry the variance.
        """
        if self.stderr == 0:
            return figure, figure
        quantile = special.stdtrit(3 + 3 / self.peak, (1 + CONFIDENCE) / 2)
        shifted = np.array([quantile, -quantile]) - self.skewness / 6
        root = np.cbrt(1 + self.skewness * shifted)
        lower, upper = figure - self.stderr * (3 * shifted / (root**2 + root + 1)).clip(-_FARTHEST, _FARTHEST)
        return float(lower), float(upper)


def representatives(losses: Array, columns: Iterable[Array] = ()) -> tuple[np.ndarray, Array]:
    """The rows that are enough for a standard error, and how many rows each stands for.

    They are all the rows of a modest sample. Of a large one they are those where the loss or a column is largest, and a
    random share of the rest.
    """
    size = len(losses)
    if size <= _THINNED_FROM:
        return np.arange(size), np.ones(size)
    extreme = _among_largest(losses, 2 * _MOST_EXCESSES)
    for column in columns:
        extreme |= _among_largest(column, 300)
    stride = size // _BODY_ROWS
    starts = np.arange(0, size, stride)
    body = starts + np.random.default_rng(0).integers(stride, size=len(starts))
    body = body[body < size]
    body = body[~extreme[body]]
    top = np.flatnonzero(extreme)
    counts = np.append(np.ones(len(top)), np.full(len(body), (size - len(top)) / max(len(body), 1)))
    return np.append(top, body), counts


def _among_largest(values: Array, count: int) -> np.ndarray:
    """A mask of about the `count` largest values, or fewer if they tie."""
    some = values[:: count // 20]
    return values > np.partition(some, len(some) - 21)[-21]


def tail_shape(values: Array, rows: float | None = None) -> tuple[float, float] | None:
    """The shape ξ of a generalised Pareto law for the largest values, and its standard error. None if they are few.

    From ξ = 1/2 on there is no variance. The fit is that of Zhang and Stephens (2009), on the 3√n largest of n values.
    If `values` are only some of so many `rows`, they must include those, as `representatives` do.
    """
    rows = len(values) if rows is None else rows
    size = int(min(rows / 5, 3 * math.sqrt(rows), _MOST_EXCESSES, len(values) - 1))
    largest = np.sort(np.partition(values, len(values) - size - 1)[-size - 1 :])
    excesses = largest[largest > largest[0]] - largest[0]
    if len(excesses) < _FEWEST_EXCESSES:
        return None
    excesses = excesses / excesses[len(excesses) // 4]
    steps = np.sqrt(_SHAPE_CANDIDATES / (np.arange(_SHAPE_CANDIDATES) + 0.5)) - 1
    rates = steps / 3 - 1 / excesses[-1]  # Each is a candidate for ξ / scale.
    rates = rates[rates != 0]
    shapes = np.log1p(np.outer(rates, excesses)).mean(1)
    likelihoods = len(excesses) * (np.log(rates / shapes) - shapes)
    shape = float(np.log1p(special.softmax(likelihoods) @ rates * excesses).mean())
    return shape, 1.5 / math.sqrt(len(excesses))


def effective_rows(weights: Array, counts: Array | float = 1.0) -> float:
    """Kish's (Σw)² / Σw²: the number of equally likely rows that would be as informative."""
    masses = weights * counts
    return float(masses.sum() ** 2 / (masses @ weights)) if masses.any() else 0.0


def quantile_window(depth: float, width: float, rows: float) -> tuple[float, float]:
    """The tail probabilities from `depth` to `depth + width`, widened to the span over which sampling blurs them.

    The mean of the quantiles between two levels has the influence `clip(x, low, high) / width`, with the quantiles at
    its ends as `low` and `high`. For one quantile that needs a density, which the wider window estimates.
    """
    middle = depth + width / 2
    half = max(width / 2, 1.645 * math.sqrt(max(middle * (1 - middle), 0.0) / rows), 1 / rows)
    return max(middle - half, 0.0), min(middle + half, 1.0)
