"""The error that comes from having only the user's sample, for every family.

To first order a figure moves like the weighted mean of one influence value ψ for each row, so its standard error is
√Σ w² (ψ - mean ψ)². At the optimal multipliers, ψ is the dual integrand. A family supplies only that:

    rows = DataRows(losses, weights)
    result = with_data_errors(result, [rows.error(influence[rows.index]) for influence in influences])

This module picks the rows, forms the interval, and warns of a tail that is too thin or too heavy for it to be trusted.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from rrisk.core.checks import Array
from rrisk.core.result import Point, Result
from rrisk.functions.tails import upper_tail


@dataclass(frozen=True)
class DataErrorSettings:
    confidence: float = 0.9
    farthest: float = 4.5  # Standard errors. Where one row dominates the formula goes on to 8, and covers hardly more.
    fewest_rows: int = 10  # A tail with fewer is thin. A table with fewer is a law written out.
    infinite_variance: float = 0.5  # The shape of a Pareto tail from which there is no variance.
    borderline_shape: float = 0.4
    dominating_rows: int = 10  # Without a variance, about this many rows carry its estimate, however many there are.
    excesses: tuple[int, int] = (20, 1000)  # The fewest and the most to which a tail's shape is fitted.
    thinned_from: int = 40_000  # Of a larger sample, the extremes and `body_rows` others are enough.
    body_rows: int = 12_000


SETTINGS = DataErrorSettings()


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
        quantile = special.stdtrit(3 + 3 / self.peak, (1 + SETTINGS.confidence) / 2)
        shifted = np.array([quantile, -quantile]) - self.skewness / 6
        root = np.cbrt(1 + self.skewness * shifted)
        stderrs = (3 * shifted / (root**2 + root + 1)).clip(-SETTINGS.farthest, SETTINGS.farthest)
        lower, upper = figure - self.stderr * stderrs
        return float(lower), float(upper)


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
        if len(weights) < SETTINGS.fewest_rows or not np.isfinite(influence).all():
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

    def heavy_shape(self, threshold: float, stderrs: float) -> float | None:
        """The tail's shape, if it passes the threshold by so many standard errors and few rows carry the variance."""
        if self.shape is None or self.value.peak * SETTINGS.dominating_rows < 1:
            return None
        shape, stderr = self.shape
        return shape if shape - stderrs * stderr > threshold else None


class DataRows:
    """The rows of a sample that are enough for a standard error, with all that a result's points share.

    Args:
        losses: Each row's loss under the reference, (n,).
        weights: Their probabilities. Rows of weight zero are passed over.
        reference: Each row's influence on the reference figure, (n,). By default its loss, as for a mean.
        values: The scenarios, (n, d), if a row's influence may be large where only one of its values is.
        measure: "mean", "exceedance", "var" or "es". The last two need the tail's `mass`.

    Attributes:
        index: The rows chosen. `losses`, `weights`, `reference` and `values` are cut down to them.
        counts: How many rows each stands for.
    """

    def __init__(
        self,
        losses: Array,
        weights: Array,
        reference: Array | None = None,
        *,
        values: Array | None = None,
        measure: str = "mean",
        mass: float | None = None,
    ) -> None:
        values = np.zeros((len(losses), 0)) if values is None else values
        index, counts = representatives(losses, values.T)
        self.index = index[weights[index] > 0]
        self.counts = counts[weights[index] > 0]
        self.losses = losses[self.index]
        self.weights = weights[self.index]
        self.reference = self.losses if reference is None else reference[self.index]
        self.values = values.T.take(self.index, axis=1).T
        self.measure = measure
        self.mass = mass

    def error(self, influence: Array, savings: Array | None = None, figure: float = 0.0) -> DataError | None:
        """Of a figure on which the chosen rows have this `influence`. A probability must give the `figure` too.

        If the cost is measured in the sample's standard deviations, each row moves those as well. `savings`, (d,), is
        then the figure's derivative in the logarithm of each.
        """
        if savings is not None:
            influence = influence + self._on_log_deviations @ savings
        if self.mass is None and self.measure != "exceedance":
            return DataError.of_means(influence, self.reference, self.weights, self.counts)
        if not np.isfinite(influence).all() or (self.mass is None and len(self.index) < SETTINGS.fewest_rows):
            return None
        value = self.spread(influence)
        margin = self.spread(influence - self.reference)
        shape = self.shape if self.measure == "es" or savings is not None else None  # Else the influence is bounded.
        if self.mass is None:
            return DataError(value, margin, self._rows_in_event(abs(figure)), shape, limits=(0.0, 1.0))
        in_tail = rows_in_tail(self.losses, self.weights, self.mass, self.counts)
        if self.measure == "var":  # The density at VaR comes from about √k rows, which widens the interval.
            value, margin = (replace(each, peak=max(each.peak, in_tail**-0.5)) for each in (value, margin))
        return DataError(value, margin, in_tail, shape)

    def spread(self, influence: Array) -> Spread:
        return Spread.of(influence, self.weights, self.counts)

    @cached_property
    def shape(self) -> tuple[float, float] | None:
        """Of the losses' tail."""
        return tail_shape(self.weights * (self.losses - np.median(self.losses)), self.counts.sum())

    @cached_property
    def _on_log_deviations(self) -> Array:
        masses = self.weights * self.counts / (self.weights @ self.counts)
        squares = np.square(self.values - masses @ self.values) * (np.ptp(self.values, axis=0) > 0)
        variances = masses @ squares
        return squares / np.where(variances > 0, 2 * variances, 1.0)

    def _rows_in_event(self, chance: float) -> float:
        """Rows of small weight may fill a rare event, so those that pass the threshold count too."""
        passing = self.reference > 0
        by_chance = min(chance, abs(1 - chance)) * effective_rows(self.weights, self.counts)
        return max(by_chance, effective_rows(self.weights[passing], self.counts[passing]) * (chance < 0.5))


def with_data_errors(result: Result, errors: Sequence[DataError | None]) -> Result:
    """The result with the data error of each point that has one, and what the reader must know about it."""
    points = []
    used = []
    for point, error in zip(result.points, errors, strict=True):
        if error is not None and point.value is not None and math.isfinite(point.value + error.value.stderr):
            point = _with_error(point, point.value, error)
            used.append(error)
        points.append(point)
    if not used:
        return result
    notes = [
        "The data error is how far the figure may be from that of the law behind your sample. It assumes independent "
        "rows, and is no part of the bracket."
    ]
    if any(point.data_interval and point.reference is not None and not point.margin_data_interval for point in points):
        notes.append("The margin has no data error: the reference rests on too few rows for one to hold.")
    warnings = []
    if thin := [error.in_tail for error in used if error.in_tail < SETTINGS.fewest_rows - 0.5]:
        warnings.append(
            f"The tail holds about {min(thin):.2g} scenarios, too few for the data error to be trusted: larger losses "
            "may be missing from the sample. Give more rows, or ask about a less remote tail."
        )
    if heavy := _largest(error.heavy_shape(SETTINGS.infinite_variance, 0.5) for error in used):
        warnings.append(
            f"The tail looks too heavy to have a variance (Pareto shape {heavy:.2f}, above 0.5), so the data error "
            "cannot be trusted, and the true figure may lie above its interval. Check the largest rows."
        )
    elif heavy := _largest(error.heavy_shape(SETTINGS.borderline_shape, 0) for error in used):
        notes.append(f"The tail is heavy (Pareto shape about {heavy:.1f}), so the interval may cover less than 90%.")
    return replace(result, points=tuple(points), notes=(*result.notes, *notes), warnings=(*result.warnings, *warnings))


def _with_error(point: Point, value: float, error: DataError) -> Point:
    interval = _within(error.value.interval(value), *error.limits)
    point = replace(point, data_stderr=error.value.stderr, data_interval=interval)
    if error.margin is None or point.reference is None:
        return point
    margin = value - point.reference
    radius = point.at.get("radius", 0.0)
    slope = point.extra.get("lambda", 0.0)
    if "target" in point.at and 0 < radius < math.inf and slope > 0 and margin > 0:
        # The radii at which either end of the interval would reach the target, if the margin is a power of the radius.
        needed = np.maximum(margin + value - np.array(interval[::-1]), 0.0)
        with np.errstate(over="ignore"):
            radii = radius * (needed / margin) ** max(margin / (slope * radius), 1.0)
        point = replace(point, extra={**point.extra, "radius_data_interval": radii.tolist()})
    # On any sample, the worst case is at least the reference and the best case at most that.
    least = 0.0 if point.side == "worst" and margin >= 0 else -math.inf
    most = 0.0 if point.side == "best" and margin <= 0 else math.inf
    spread = error.margin if error.margin.stderr > 1e-12 * error.value.stderr else Spread()  # Else it is rounding.
    interval = _within(spread.interval(margin), least, most)
    return replace(point, margin_data_stderr=spread.stderr, margin_data_interval=interval)


def _deviations(values: Array, masses: Array) -> Array:
    return np.abs(values - np.quantile(values, 0.5, weights=masses, method="inverted_cdf"))


def _within(interval: tuple[float, float], least: float, most: float) -> tuple[float, float]:
    return max(interval[0], least), min(interval[1], most)


def _largest(shapes: Iterable[float | None]) -> float | None:
    return max((shape for shape in shapes if shape is not None), default=None)


def representatives(losses: Array, columns: Iterable[Array] = ()) -> tuple[np.ndarray, Array]:
    """The rows that are enough for a standard error, and how many rows each stands for.

    They are all the rows of a modest sample. Of a large one they are those where the loss or a column is largest, and a
    random share of the rest.
    """
    size = len(losses)
    if size <= SETTINGS.thinned_from:
        return np.arange(size), np.ones(size)
    extreme = _among_largest(losses, 2 * SETTINGS.excesses[1])
    for column in columns:
        extreme |= _among_largest(column, 300)
    stride = size // SETTINGS.body_rows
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
    size = int(min(rows / 5, 3 * math.sqrt(rows), SETTINGS.excesses[1], len(values) - 1))
    largest = np.sort(np.partition(values, len(values) - size - 1)[-size - 1 :])
    excesses = largest[largest > largest[0]] - largest[0]
    if len(excesses) < SETTINGS.excesses[0]:
        return None
    excesses = excesses / excesses[len(excesses) // 4]
    steps = np.sqrt(40 / (np.arange(40) + 0.5)) - 1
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


def rows_in_tail(values: Array, weights: Array, mass: float, counts: Array | float = 1.0) -> float:
    """The tail's mass over the mean weight of the rows that reach into it."""
    masses = weights * counts
    rows = upper_tail(values, masses, mass).rows
    return mass * float(masses[rows].sum() / (masses[rows] @ weights[rows]))


def quantile_window(depth: float, width: float, rows: float) -> tuple[float, float]:
    """The tail probabilities from `depth` to `depth + width`, widened to the span over which sampling blurs them.

    The mean of the quantiles between two levels has the influence `clip(x, low, high) / width`, with the quantiles at
    its ends as `low` and `high`. For one quantile that needs a density, which the wider window estimates.
    """
    middle = depth + width / 2
    half = max(width / 2, 1.645 * math.sqrt(max(middle * (1 - middle), 0.0) / rows), 1 / rows)
    return max(middle - half, 0.0), min(middle + half, 1.0)
