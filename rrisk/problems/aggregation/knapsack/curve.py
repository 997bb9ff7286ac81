"""What a scenario pays, as a function of its sum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.structure import SumForm, require_rising
from rrisk.problems.aggregation.knapsack.atoms import Atoms, majorant

_PRECISION = 1e-5  # Of its range, for an outer function of unknown shape.


@dataclass(frozen=True, eq=False)
class Curve:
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

    def capped(self, ceiling: float) -> "Curve":
        """The lesser of the curve and a constant."""
        below = int(np.searchsorted(self.heights, ceiling))
        if below == len(self.sums):
            return self
        pair = slice(max(below - 1, 0), below + 1)
        crossing = np.interp(ceiling, self.heights[pair], self.sums[pair])
        return Curve(np.append(self.sums[:below], crossing), np.append(self.heights[:below], ceiling))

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


def curve_above(form: SumForm, atoms: Atoms) -> Curve:
    """A curve that is nowhere below the outer function, on the sums that the atoms can have."""
    least, largest = atoms.sum_range
    if form.kinks is not None:
        sums = np.unique(np.append(form.kinks, [least, largest]).clip(least, largest))
        return _trimmed(sums, form.outer(sums))
    sums, heights = _tabulated(form.outer, least, largest, atoms.sums)
    tolerance = _PRECISION * (heights[-1] - heights[0])
    adjacent = np.nextafter(sums[:-1], np.inf) == sums[1:]
    jumps = np.flatnonzero(adjacent & (np.diff(heights) > 0)) + 1
    parts = []
    for start, stop in pairwise([0, *jumps, len(sums)]):
        # Between two points, a monotone function is at most its value at the right one.
        ceiling = np.append(heights[start + 1 : stop], heights[stop - 1])
        corners, ceiling = majorant(sums[start:stop], ceiling, tolerance)
        points = sums[start:stop][corners]
        if stop < len(sums):
            points = np.append(points[: max(len(points) - 1, 1)], sums[stop])
            corners = np.append(corners[: len(points) - 1], corners[-1])
        parts.append((points, ceiling[corners]))
    points, ceiling = map(np.concatenate, zip(*parts, strict=True))
    curve = _trimmed(points, np.maximum.accumulate(ceiling))
    if not atoms.lattice:  # The order in which terms are added must not carry a sum over a jump.
        return Curve(curve.sums - 2e-16 * atoms.dimension * np.abs(curve.sums), curve.heights)
    is_staircase = not (np.diff(curve.sums) * np.diff(curve.heights)).any()
    return Curve(atoms.rounded_up(curve.sums), curve.heights) if is_staircase else curve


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


def _trimmed(sums: Array, heights: Array) -> Curve:
    """Without the points at which the curve is level on both sides."""
    rises = np.diff(heights) > 0
    kept = np.append(rises, False) | np.append(False, rises)
    kept[0] |= not kept.any()
    return Curve(sums[kept], heights[kept])
