"""One side of a problem whose loss is G(Σ u_i(y_i)), in the form that the knapsack and the column generation take.

The best case is the worst case of the negated loss, which has the same form, so more is always better here. The terms
u_i and the outer function G are replaced by broken lines that are nowhere below them. Bounds then still hold, and
every supremum lies at a corner.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.structure import require_rising
from rrisk.functions.tails import tail_mean
from rrisk.optimise.atoms import Knots, RiskAtoms
from rrisk.optimise.column_generation import Payment
from rrisk.problems.aggregation.discrete import MASS_ROUNDING, SIGNS, DiscreteProblem

_PRECISION = 1e-5  # Of its range, for an outer function of unknown shape.


@dataclass(frozen=True, eq=False)
class PaymentCurve:
    """A broken line that never falls, level beyond its ends. A repeated sum is a jump, and has the higher value."""

    sums: Array
    heights: Array

    @classmethod
    def step(cls, threshold: float, floor: float = 0.0) -> Self:
        """The floor, and 1 more if the sum is at least the threshold."""
        return cls(np.array([threshold, threshold]), np.array([floor, floor + 1]))

    def __call__(self, sums: Array) -> Array:
        left = np.searchsorted(self.sums, sums, side="right") - 1
        inside = left.clip(0)
        return self.heights[inside] + np.where(left < 0, 0.0, self._slopes[inside] * (sums - self.sums[inside]))

    def least_sums(self, sums: Array) -> Array:
        """The least sums that pay as much as these."""
        paid = self(sums)
        starts = self.sums[np.searchsorted(self.heights, paid).clip(max=len(self.sums) - 1)]
        return np.where(paid > self.floor, np.minimum(sums, starts), -np.inf)

    @property
    def floor(self) -> float:
        return float(self.heights[0])

    @property
    def is_step(self) -> bool:
        return bool(len(self.sums) == 2 and self.sums[0] == self.sums[1])

    @property
    def steepness(self) -> float:
        jumps = (np.diff(self.sums) == 0) & (np.diff(self.heights) > 0)
        return np.inf if jumps.any() else float(self._slopes.max())

    def capped(self, ceiling: float) -> "PaymentCurve":
        """The lesser of the curve and a constant."""
        below = int(np.searchsorted(self.heights, ceiling))
        if below == len(self.sums):
            return self
        pair = slice(max(below - 1, 0), below + 1)
        crossing = np.interp(ceiling, self.heights[pair], self.sums[pair])
        return PaymentCurve(np.append(self.sums[:below], crossing), np.append(self.heights[:below], ceiling))

    @cached_property
    def concave_pieces(self) -> np.ndarray:
        """The first and the last point (pieces, 2) of each stretch on which the curve is concave, the highest first."""
        pieces = [[0, 0]]
        for point in range(1, len(self.sums)):
            if self.sums[point] == self.sums[point - 1]:
                pieces.append([point, point])
            elif point - 1 > pieces[-1][0] and self._slopes[point - 1] > self._slopes[point - 2]:
                pieces.append([point - 1, point])
            else:
                pieces[-1][1] = point
        return np.array(pieces[::-1])

    @cached_property
    def _slopes(self) -> Array:
        widths = np.diff(self.sums)
        return np.append(np.diff(self.heights) / np.where(widths > 0, widths, np.inf), 0.0)


class SumSide:
    """The loss for the worst case, and the negated loss for the best.

    At the `atoms`, `true_terms` are the u_i. `terms` are at least those, and linear in the place between `corners`.
    `sums` holds each scenario's own sum.
    """

    def __init__(self, discrete: DiscreteProblem, name: str) -> None:
        if discrete.form is None:
            raise TypeError("The knapsack needs a loss that is a monotone function of a sum.")
        self.discrete = discrete
        self.name = name
        self.reference = SIGNS[name] * discrete.reference
        self.form = discrete.form if name == "worst" else discrete.form.mirrored()
        table = self.form.terms(discrete.values)
        steps = (np.diff(column[order]) for column, order in zip(table.T, discrete.orders, strict=True))
        directions = [1 if (step >= 0).all() else -int((step <= 0).all()) for step in steps]
        weights = discrete.weights
        self.atoms = atoms = RiskAtoms.of(
            discrete.values, discrete.places, weights, discrete.orders, discrete.cost, directions
        )
        self.true_terms = table[atoms.donors, atoms.risks]
        self.sums = self.true_terms[atoms.own].sum(1)
        tolerance = 1e-4 * np.mean([weights @ np.abs(column - weights @ column) for column in table.T])
        lines = [_majorant(atoms.places[span], self.true_terms[span], tolerance) for span in atoms.spans]
        self.corners = np.concatenate([start + line[0] for start, line in zip(atoms.starts, lines, strict=False)])
        self.terms = np.concatenate([heights for _, heights in lines])
        least = sum(float(self.true_terms[span].min()) for span in atoms.spans)
        self.sum_range = least, sum(float(self.terms[span].max()) for span in atoms.spans)

    @cached_property
    def lattice(self) -> float:
        """A power of 2 of which all terms are small multiples, so that they add up exactly; else 0."""
        scaled = self.true_terms * 1024
        if (scaled != np.rint(scaled)).any() or np.abs(scaled).max() * self.atoms.dimension >= 2**44:
            return 0.0
        bits = int(np.bitwise_or.reduce(np.abs(scaled).astype(np.int64)))
        return (bits & -bits) / 1024

    def rounded_up(self, sums: Any) -> Any:
        """No sum of terms lies between the given ones and these."""
        return np.ceil(sums / self.lattice) * self.lattice if self.lattice else sums

    def figure(self, total: float) -> float:
        return float(self.form.outer(np.array([total]))[0])

    @cached_property
    def curve(self) -> PaymentCurve:
        """What a scenario pays: the loss, or whether it exceeds the threshold."""
        if self.discrete.measure != "exceedance":
            return _curve_above(self)
        worst = self.name == "worst"
        level = self.discrete.cutoff if worst else math.nextafter(-self.discrete.cutoff, -math.inf)
        least, largest = self.sum_range
        start = self.form.least_sum_above(level, least, largest)
        floor = 0.0 if worst else -1.0
        if least < start <= largest:
            return PaymentCurve.step(self.rounded_up(start), floor)
        return PaymentCurve(np.array([least]), np.array([floor + (start <= least)]))

    @property
    def is_fixed(self) -> bool:
        """Whether the marginals alone fix the figure: one term varies, or it is the mean of a linear function."""
        varying = sum(np.ptp(self.true_terms[span]) > 0 for span in self.atoms.spans)
        sums = self.curve.sums
        linear = self.form.kinks is not None and tuple(sums) == self.sum_range
        return bool(varying <= 1 or len(sums) == 1 or (linear and self.discrete.measure == "mean"))

    @property
    def needed_mass(self) -> float:
        """For VaR: the figure reaches a sum if that sum has more than this probability."""
        allowed = self.discrete.tail * (1 + MASS_ROUNDING)
        return allowed if self.name == "worst" else 1 - allowed

    @cached_property
    def ceiling(self) -> float:
        """For VaR: a quantile is at most the mean beyond it, which is largest with all terms in step."""
        means = [tail_mean(self.terms[span], self.atoms.masses[span], self.needed_mass) for span in self.atoms.spans]
        return -float(self.rounded_up(-sum(means) - 1e-12 * sum(map(abs, means))))


class SumPayment(Payment):
    """A curve of the sum. The `resting` scenarios are members that the LP leaves where they are.

    They still make room for others, by falling as far as they can without being paid less. In a best case most of the
    moves are of that kind, and as `descents` they need no columns.
    """

    def __init__(self, side: SumSide, curve: PaymentCurve, resting: np.ndarray) -> None:
        self.side = side
        self.curve = curve
        self.resting = resting
        self.floor = curve.floor
        self.adjustable = side.atoms.monotone

    def at(self, points: np.ndarray) -> Array:
        return self.curve(self.side.terms[points].sum(1)) - self.floor

    def levels(self, points: np.ndarray) -> Array:
        return self.side.true_terms[points].sum(1)

    def aims(self, points: np.ndarray) -> Array:
        return self.curve.least_sums(self.side.terms[points].sum(1))

    def needs(
        self, points: np.ndarray, own: np.ndarray, aims: Array, levels: Array, risk: int
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        span = self.side.atoms.spans[risk]
        terms = self.side.true_terms
        wanted = terms[points[:, risk]] + (aims - levels - 2e-15 * np.abs(levels))
        found = span.start + np.searchsorted(terms[span], wanted)
        return found.clip(max=span.stop - 1), np.full(len(own), True), np.where(found < span.stop, wanted, np.inf)

    def descents(self, knots: Knots) -> tuple[Array, Array]:
        rises = np.abs(np.diff(self.side.terms[knots.index], append=0.0))
        # Dearer than a scenario's own step down, so that none is left in the end.
        losses = 1.01 * self.curve.steepness * rises if self.curve.steepness < np.inf else np.full(len(knots), np.inf)
        return losses, self._room(knots) if len(self.resting) else np.zeros(len(knots))

    def _room(self, knots: Knots) -> Array:
        """The resting mass at each knot that can step down to the one before, each scenario in one risk alone.

        Those from further up do not count: they would leave their room in another place.
        """
        side = self.side
        sums, weights = side.sums[self.resting], side.atoms.weights[self.resting]
        slack = sums - self.curve.least_sums(sums)
        room = np.zeros(len(knots))
        for risk in np.flatnonzero(side.atoms.monotone):
            span, own = side.atoms.spans[risk], side.atoms.own[self.resting, risk]
            cells, shares = knots.cells[own], knots.shares[own]
            wanted = side.true_terms[own] - slack
            lowest = knots.index[np.maximum(cells - 1, knots.starts[risk])]
            tight = np.flatnonzero(wanted > side.true_terms[lowest])
            lowest[tight] = span.start + np.searchsorted(side.true_terms[span], wanted[tight])
            fall = cells - knots.cells[lowest] + shares - knots.shares[lowest]  # In cells.
            room += np.bincount(cells, weights * np.minimum(fall, shares), len(knots))
            room[:-1] += np.bincount(cells, weights * (1 - shares) * (fall - shares).clip(0, 1), len(knots))[1:]
        return room


def _majorant(points: Array, heights: Array, tolerance: float, few: int = 24) -> tuple[np.ndarray, Array]:
    """A broken line that is nowhere below the heights: its corners, and its height at every point.

    It has at most 4 x `few` corners. Up to `few` it takes all that help, which makes a function with few kinks exact.
    """
    if len(points) <= few:
        return np.arange(len(points)), heights

    def stretch(first: int, last: int) -> tuple[float, int, int, int, float]:
        slope = (heights[last] - heights[first]) / (points[last] - points[first] or np.inf)
        # From the nearer end, so that a huge value at the other hides no kink.
        ends = np.where(points[first:last] - points[first] <= points[last] - points[first:last], first, last)
        excess = heights[first:last] - heights[ends] - slope * (points[first:last] - points[ends])
        sizes = np.abs(heights[first:last]) + np.abs(slope * points[first:last])
        excess[np.abs(excess) <= 1e-14 * (sizes + np.minimum(np.abs(heights[ends]), 100 * np.median(sizes)))] = 0.0
        furthest = int(np.abs(excess).argmax())
        return -abs(excess[furthest]), first, last, first + furthest, excess.max()

    stretches = [stretch(0, len(points) - 1)]
    while len(stretches) < 4 * few and -stretches[0][0] > tolerance * (len(stretches) >= few):
        _, first, last, corner, _ = heapq.heappop(stretches)
        heapq.heappush(stretches, stretch(first, corner))
        heapq.heappush(stretches, stretch(corner, last))
    stretches.sort(key=lambda found: found[1])
    corners = np.array([0, *(found[2] for found in stretches)])
    if not any(found[0] for found in stretches):
        return corners, heights
    excesses = np.array([0.0, *(found[4] for found in stretches), 0.0])
    lifted = heights[corners] + np.maximum(excesses[:-1], excesses[1:])
    return corners, np.maximum(np.interp(points, points[corners], lifted), heights)


def _curve_above(side: SumSide) -> PaymentCurve:
    """A curve that is nowhere below the outer function, on the sums that the atoms can have."""
    form = side.form
    least, largest = side.sum_range
    if form.kinks is not None:
        sums = np.unique(np.append(form.kinks, [least, largest]).clip(least, largest))
        return _trimmed(sums, form.outer(sums))
    sums, heights = _tabulated(form.outer, least, largest, side.sums)
    tolerance = _PRECISION * (heights[-1] - heights[0])
    adjacent = np.nextafter(sums[:-1], np.inf) == sums[1:]
    jumps = np.flatnonzero(adjacent & (np.diff(heights) > 0)) + 1
    parts = []
    for start, stop in pairwise([0, *jumps, len(sums)]):
        # Between two points, a monotone function is at most its value at the right one.
        ceiling = np.append(heights[start + 1 : stop], heights[stop - 1])
        corners, ceiling = _majorant(sums[start:stop], ceiling, tolerance)
        points = sums[start:stop][corners]
        if stop < len(sums):
            points = np.append(points[: max(len(points) - 1, 1)], sums[stop])
            corners = np.append(corners[: len(points) - 1], corners[-1])
        parts.append((points, ceiling[corners]))
    points, ceiling = map(np.concatenate, zip(*parts, strict=True))
    curve = _trimmed(points, np.maximum.accumulate(ceiling))
    if not side.lattice:  # The order in which terms are added must not carry a sum over a jump.
        return PaymentCurve(curve.sums - 2e-16 * side.atoms.dimension * np.abs(curve.sums), curve.heights)
    is_staircase = not (np.diff(curve.sums) * np.diff(curve.heights)).any()
    return PaymentCurve(side.rounded_up(curve.sums), curve.heights) if is_staircase else curve


def _tabulated(outer: Callable[[Array], Array], least: float, largest: float, typical: Array) -> tuple[Array, Array]:
    """The function at points so close that it rises little between two, or no other number lies between."""
    sums = np.unique(np.append(np.linspace(least, largest, 257), np.quantile(typical, np.linspace(0, 1, 4097))))
    heights = outer(sums)
    for _ in range(1200):
        middles = sums[:-1] / 2 + sums[1:] / 2
        steep = np.diff(heights) > _PRECISION * (heights[-1] - heights[0])
        steep = np.flatnonzero(steep & (sums[:-1] < middles) & (middles < sums[1:]))
        require_rising(sums, heights)
        if not len(steep):
            break
        sums = np.insert(sums, steep + 1, middles[steep])
        heights = np.insert(heights, steep + 1, outer(middles[steep]))
    return sums, np.maximum.accumulate(heights)


def _trimmed(sums: Array, heights: Array) -> PaymentCurve:
    """Without the points at which the curve is level on both sides."""
    rises = np.diff(heights) > 0
    kept = np.append(rises, False) | np.append(False, rises)
    kept[0] |= not kept.any()
    return PaymentCurve(sums[kept], heights[kept])
