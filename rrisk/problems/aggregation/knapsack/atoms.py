"""Each risk's distinct values, and the knots between which potentials are linear."""

import heapq
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.knapsack.queues import UNIT, totals

_FEW_ATOMS = 24  # Up to this many, every atom of a risk is a knot.
_MOST_CORNERS = 96


@dataclass(frozen=True, eq=False)
class Atoms:
    """All risks' atoms in one row: those of risk i are `starts[i]` to `starts[i + 1]`, by rising `places`.

    A risk whose term falls is mirrored, so that a `monotone` risk's term rises. `terms` are at least the true ones,
    and linear in the place between `corners`. `own` (scenarios, risks) holds each scenario's atoms, and `donors` a
    scenario that has each atom.
    """

    starts: np.ndarray
    values: Array
    places: Array
    terms: Array
    true_terms: Array
    masses: Array
    donors: np.ndarray
    corners: np.ndarray
    own: np.ndarray
    monotone: np.ndarray
    weights: Array

    @classmethod
    def of(cls, discrete: DiscreteProblem, terms: Array) -> Self:
        """`terms` (scenarios, risks) are the parts of the sum."""
        own = np.empty(terms.shape, dtype=np.int32)
        spread = sum(float(discrete.weights @ np.abs(term - discrete.weights @ term)) for term in terms.T)
        tolerance = 1e-4 * spread / discrete.dimension
        starts = [0]
        parts = []
        monotone = []
        for risk, order in enumerate(discrete.orders):
            steps = np.diff(terms[order, risk])
            falls = bool((steps < 0).any())
            rises = bool((steps > 0).any())
            direction = -1 if falls and not rises else 1
            rows = order[::direction]
            is_first = np.append(True, np.diff(discrete.values[rows, risk]) != 0)
            own[rows, risk] = starts[-1] + np.cumsum(is_first) - 1
            donors = rows[is_first]
            places = direction * discrete.places[donors, risk]
            corners, ceiling = majorant(places, terms[donors, risk], tolerance)
            masses = np.add.reduceat(discrete.weights[rows], np.flatnonzero(is_first))
            parts.append(
                (
                    discrete.values[donors, risk],
                    places,
                    ceiling,
                    terms[donors, risk],
                    masses,
                    donors,
                    starts[-1] + corners,
                )
            )
            monotone.append(not (falls and rises))
            starts.append(starts[-1] + len(donors))
        values, places, ceiling, exact, masses, donors, corners = map(np.concatenate, zip(*parts, strict=True))
        return cls(
            np.array(starts),
            values,
            places,
            ceiling,
            exact,
            masses,
            donors,
            corners,
            own,
            np.array(monotone),
            discrete.weights,
        )

    @property
    def dimension(self) -> int:
        return len(self.monotone)

    @cached_property
    def spans(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.starts)]

    @cached_property
    def whole_weights(self) -> np.ndarray:
        """The scenarios' weights in the repair's unit."""
        return np.maximum(np.rint(self.weights / UNIT), 1).astype(np.int64)

    @cached_property
    def capacities(self) -> list[np.ndarray]:
        """Each risk's masses in that unit."""
        everything = totals(self.own.ravel(), np.repeat(self.whole_weights, self.dimension), len(self.places))
        return [everything[span] for span in self.spans]

    @cached_property
    def sums(self) -> Array:
        """Each scenario's own sum."""
        return self.true_terms[self.own].sum(1)

    @cached_property
    def place_sums(self) -> Array:
        return self.places[self.own].sum(1)

    @cached_property
    def lattice(self) -> float:
        """A power of 2 of which all terms are small multiples, so that they add up exactly; else 0."""
        scaled = self.true_terms * 1024
        if (scaled != np.rint(scaled)).any() or np.abs(scaled).max() * self.dimension >= 2**44:
            return 0.0
        bits = int(np.bitwise_or.reduce(np.abs(scaled).astype(np.int64)))
        return (bits & -bits) / 1024

    def rounded_up(self, sums: Any) -> Any:
        """No sum of terms lies between the given ones and these."""
        return np.ceil(sums / self.lattice) * self.lattice if self.lattice else sums

    @cached_property
    def sum_range(self) -> tuple[float, float]:
        least = sum(float(self.true_terms[span].min()) for span in self.spans)
        return least, sum(float(self.terms[span].max()) for span in self.spans)

    def move_costs(self, sources: np.ndarray, targets: np.ndarray) -> Array:
        """What each move is paid. A rise in a monotone risk also pays for the fall that makes room for it."""
        moves = self.places[targets] - self.places[self.own[sources]]
        return (np.abs(moves) + moves * self.monotone).sum(1)


class Knots:
    """Chosen atoms, with every corner among them. An atom lies `shares` of the way from knot `cells` to the next."""

    def __init__(self, atoms: Atoms, chosen: np.ndarray) -> None:
        self.atoms = atoms
        self.index = np.union1d(chosen, atoms.corners).astype(np.int32)
        self.starts = np.searchsorted(self.index, atoms.starts)
        self.risks = np.repeat(np.arange(atoms.dimension), np.diff(self.starts))
        self.places = atoms.places[self.index]
        lengths = np.diff(self.index, append=len(atoms.places))
        self.cells = np.repeat(np.arange(len(self.index), dtype=np.int32), lengths)
        widths = np.diff(self.places, append=np.inf)
        self.shares = (atoms.places - self.places[self.cells]) / np.where(widths > 0, widths, np.inf)[self.cells]
        self.masses = self.hats(np.arange(len(atoms.places))[:, None], atoms.masses)[0]

    @classmethod
    def at_levels(cls, atoms: Atoms, levels: Array) -> Self:
        """At these quantiles of every risk."""
        chosen = [span.start + np.searchsorted(np.cumsum(atoms.masses[span])[:-1], levels) for span in atoms.spans]
        return cls(atoms, np.concatenate(chosen))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def complete(self) -> bool:
        return len(self.index) == len(self.cells)

    def interpolate(self, heights: Array, atoms: np.ndarray) -> Array:
        """A function given at the knots, at these atoms."""
        cells = self.cells[atoms]
        return heights[cells] + self.shares[atoms] * np.diff(heights, append=0.0)[cells]

    def hats(self, atoms: np.ndarray, masses: Array, labels: np.ndarray | None = None, count: int = 1) -> Array:
        """The rows' masses at their atoms (rows, risks), shared between the nearest knots: (count, knots), by label."""
        cells = self.cells[atoms] if labels is None else labels[:, None] * len(self) + self.cells[atoms]
        upper = masses[:, None] * self.shares[atoms]
        totals = np.zeros(count * len(self))
        totals += np.bincount(cells.ravel(), (masses[:, None] - upper).ravel(), len(totals))
        totals[1:] += np.bincount(cells.ravel(), upper.ravel(), len(totals))[:-1]
        return totals.reshape(count, len(self))

    def refined(self, errors: Array) -> "Knots":
        """With the cells halved that hold most of the error."""
        errors = np.where(np.diff(self.index, append=0) > 1, errors, 0.0)
        order = np.argsort(-errors)[: min(np.count_nonzero(errors), len(self) // 3 + 24)]
        order = order[: np.searchsorted(np.cumsum(errors[order]), 0.99 * errors.sum()) + 1]
        added = []
        for cell in order:
            inner = self.atoms.places[self.index[cell] + 1 : self.index[cell + 1]]
            middle = (self.places[cell] + self.places[cell + 1]) / 2
            chosen = np.arange(len(inner)) if len(inner) <= 3 else [np.abs(inner - middle).argmin()]
            added.extend(self.index[cell] + 1 + np.array(chosen))
        return Knots(self.atoms, np.append(self.index, np.array(added, dtype=int)))


def majorant(points: Array, heights: Array, tolerance: float) -> tuple[np.ndarray, Array]:
    """A broken line with few corners that is nowhere below the heights: its corners, and its height at every point."""
    if len(points) <= _FEW_ATOMS:
        return np.arange(len(points)), heights

    def stretch(first: int, last: int) -> tuple[float, int, int, int, float]:
        width = points[last] - points[first] or np.inf
        chord = heights[first] + (points[first:last] - points[first]) / width * (heights[last] - heights[first])
        excess = heights[first:last] - chord
        rounding = 1e-14 * max(abs(heights[first]), abs(heights[last]))
        excess[np.abs(excess) <= rounding] = 0.0
        furthest = int(np.abs(excess).argmax())
        return -abs(excess[furthest]), first, last, first + furthest, excess.max()

    stretches = [stretch(0, len(points) - 1)]
    # A few more corners than the tolerance needs make a function with few kinks exact.
    while len(stretches) < _MOST_CORNERS and -stretches[0][0] > tolerance * (len(stretches) >= _FEW_ATOMS):
        _, first, last, corner, _ = heapq.heappop(stretches)
        heapq.heappush(stretches, stretch(first, corner))
        heapq.heappush(stretches, stretch(corner, last))
    stretches.sort(key=lambda found: found[1])
    corners = np.array([0, *(found[2] for found in stretches)])
    excesses = np.array([0.0, *(found[4] for found in stretches), 0.0])
    if stretches and not any(found[0] for found in stretches):
        return corners, heights
    lifted = heights[corners] + np.maximum(excesses[:-1], excesses[1:])
    return corners, np.maximum(np.interp(points, points[corners], lifted), heights)
