"""The error of an aggregated figure that comes from having only this sample.

At the optimal multipliers the figure is the mean of the dual integrand over the scenarios, so that is each row's
influence. The default cost is measured in the sample's standard deviations, and each row moves those too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.data_error import DataError, with_data_errors
from rrisk.core.influence import Spread, effective_rows, representatives, tail_shape
from rrisk.core.result import Point, Result
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.plans import Plan

if TYPE_CHECKING:
    from rrisk.problems.aggregation.result import Bracket

_STEP = 1e-6  # In the logarithm of a cost weight.


class Shortcut(NamedTuple):
    """What a closed form knows without its model: the `influence` of any scenarios, and the `costs` by risk."""

    influence: Callable[[Array], Array]
    costs: Array


def with_data_error(result: Result, discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> Result:
    """The result as it is if rrisk drew the scenarios."""
    if discrete.drawn:
        return result
    rows = _Rows(discrete)
    result = with_data_errors(result, [rows.error(bracket) for bracket in brackets])
    return replace(result, points=tuple(map(_with_radius_interval, result.points)))


class _Rows:
    """What all points share, on the rows that are enough for a standard error."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        self.rows, self.counts = representatives(discrete.losses, discrete.values.T)
        self.values = discrete.values.T.take(self.rows, axis=1).T
        self.weights = discrete.weights[self.rows]
        self.losses = discrete.losses[self.rows]
        self.reference = discrete.reference_influence()[self.rows]
        self.of_deviations = self._of_log_deviations() if discrete.cost.given_weights(discrete.names) is None else None
        self.in_tail = self._in_tail()
        unbounded = discrete.measure == "es" or self.of_deviations is not None
        sizes = self.weights * (self.losses - np.median(self.losses))
        self.shape = tail_shape(sizes, len(discrete)) if unbounded else None

    def error(self, bracket: Bracket) -> DataError | None:
        influence = self._influence(bracket)
        if influence is None or not np.isfinite(influence).all():
            return None
        if self.in_tail is not None:
            value = Spread.of(influence, self.weights, self.counts)
            margin = Spread.of(influence - self.reference, self.weights, self.counts)
            if (
                self.discrete.measure == "var"
            ):  # The density at VaR comes from about √k rows, which widens the interval.
                value, margin = (replace(each, peak=max(each.peak, self.in_tail**-0.5)) for each in (value, margin))
            return DataError(value, margin, self.in_tail, self.shape)
        error = DataError.of_means(influence, self.reference, self.weights, self.counts)
        if error is None or self.discrete.measure != "exceedance":
            return error
        chance = abs(bracket.attained)
        in_tail = min(chance, abs(1 - chance)) * effective_rows(self.weights, self.counts)
        # Rows of small weight may fill a rare event, so those that pass the threshold count too.
        passing = self.reference > 0
        in_tail = max(in_tail, effective_rows(self.weights[passing], self.counts[passing]) * (chance < 0.5))
        return replace(error, in_tail=in_tail, shape=self.shape, limits=(0.0, 1.0))

    def _influence(self, bracket: Bracket) -> Array | None:
        if bracket.influence is None:
            return None
        shortcut = bracket.shortcut
        influence = bracket.influence()[self.rows] if shortcut is None else shortcut.influence(self.values)
        multiplier = bracket.extra.get("lambda", 0.0)
        if self.of_deviations is not None and multiplier > 0:
            costs = _costs_by_risk(self.discrete, bracket.plan()) if shortcut is None else shortcut.costs
            influence = influence + self.of_deviations @ (multiplier * costs)
        return SIGNS[bracket.side] * influence

    def _of_log_deviations(self) -> Array:
        scores = (self.values - self.discrete.means) * self.discrete.cost_weights
        return scores * scores / 2

    def _in_tail(self) -> float | None:
        """The tail's mass over the mean weight of the rows in it, or None for a figure without a level."""
        if self.discrete.mass is None:
            return None
        masses = self.weights * self.counts
        rows = upper_tail(self.losses, masses, self.discrete.mass).rows
        return self.discrete.mass * float(masses[rows].sum() / (masses[rows] @ self.weights[rows]))


def _costs_by_risk(discrete: DiscreteProblem, plan: Plan) -> Array:
    """The derivative of the plan's cost in the logarithm of each risk's weight. Under L1, that risk's part of it."""
    moved = np.flatnonzero((plan.donors != plan.sources[:, None]).any(1))
    if not len(moved):
        return np.zeros(discrete.dimension)
    arrivals = np.take_along_axis(discrete.places, plan.donors[moved][:, discrete.block_of], 0)
    moves = arrivals - discrete.places[plan.sources[moved]]
    weights = plan.weights[moved]
    if discrete.cost.separable:
        return discrete.cost.exponent * (weights @ np.abs(moves) ** discrete.cost.exponent)
    stretched = [weights @ discrete.cost.of(moves * factors) for factors in 1 + _STEP * np.eye(discrete.dimension)]
    return (np.array(stretched) - weights @ discrete.cost.of(moves)) / _STEP


def _with_radius_interval(point: Point) -> Point:
    """For a target, the radii at which either end of the figure's interval would reach it.

    The margin is taken as the power of the radius that has its slope at this point.
    """
    radius = point.at.get("radius", 0.0)
    slope = point.extra.get("lambda", 0.0)
    if "target" not in point.at or point.data_interval is None or not 0 < radius < math.inf or slope <= 0:
        return point
    assert point.value is not None and point.reference is not None
    margin = point.value - point.reference
    if margin <= 0:
        return point
    needed = np.maximum(margin + point.value - np.array(point.data_interval[::-1]), 0.0)
    with np.errstate(over="ignore"):
        ends = radius * (needed / margin) ** max(margin / (slope * radius), 1.0)
    return replace(point, extra={**point.extra, "radius_data_interval": ends.tolist()})
