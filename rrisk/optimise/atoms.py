"""The values that each risk can take under fixed marginals, and a coarse grid of knots on them.

A point is one atom of each risk, so points have the shape (rows, risks) and hold the atoms' numbers. A function of one
risk is given at the knots, and is linear between them in the cost's coordinate. Its mean then depends only on the
masses that the knots' hat functions collect, which is what keeps the master LP small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.costs import Cost

UNIT = 2.0**-60  # The repair's masses are whole numbers of this, so that nothing is lost to rounding.


@dataclass(frozen=True, eq=False)
class RiskAtoms:
    """All risks' atoms in one row: those of risk i are `starts[i]` to `starts[i + 1]`, by rising `places`.

    `own` (scenarios, risks) holds each scenario's atoms, and `donors` a scenario that has each atom. In a `monotone`
    risk a higher atom never pays less. That needs a linear cost.
    """

    starts: np.ndarray
    values: Array
    places: Array
    masses: Array
    donors: np.ndarray
    own: np.ndarray
    monotone: np.ndarray
    weights: Array
    cost: Cost

    @classmethod
    def of(
        cls, values: Array, places: Array, weights: Array, orders: np.ndarray, cost: Cost, directions: Sequence[int]
    ) -> Self:
        """`orders` sort each risk. Its direction is 1 if the payment rises with it, -1 if it falls, and else 0."""
        own = np.empty(values.shape, dtype=np.int32)
        starts = [0]
        parts = []
        for risk, direction in enumerate(directions):
            way = direction or 1
            rows = orders[risk][::way]
            is_first = np.append(True, np.diff(values[rows, risk]) != 0)
            own[rows, risk] = starts[-1] + np.cumsum(is_first) - 1
            donors = rows[is_first]
            masses = np.add.reduceat(weights[rows], np.flatnonzero(is_first))
            parts.append((values[donors, risk], way * places[donors, risk], masses, donors))
            starts.append(starts[-1] + len(donors))
        values, places, masses, donors = map(np.concatenate, zip(*parts, strict=True))
        return cls(np.array(starts), values, places, masses, donors, own, np.array(directions) != 0, weights, cost)

    @property
    def dimension(self) -> int:
        return len(self.monotone)

    @property
    def is_linear(self) -> bool:
        """Whether one long move costs as much as a chain of short ones."""
        return self.cost.separable and self.cost.exponent == 1

    @cached_property
    def spans(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.starts)]

    @cached_property
    def risks(self) -> np.ndarray:
        return np.repeat(np.arange(self.dimension), np.diff(self.starts))

    @cached_property
    def roads(self) -> Array:
        """Within a risk, their differences are the cost of going from atom to atom, one step at a time."""
        if self.is_linear:
            return self.places
        axes = np.eye(self.dimension)
        steps = [np.diff(self.places[span], prepend=self.places[span.start]) for span in self.spans]
        return np.concatenate([np.cumsum(self.cost.of(np.outer(*pair))) for pair in zip(steps, axes, strict=True)])

    @cached_property
    def whole_weights(self) -> np.ndarray:
        """The scenarios' weights in UNITs."""
        return np.maximum(np.rint(self.weights / UNIT), 1).astype(np.int64)

    @cached_property
    def capacities(self) -> list[np.ndarray]:
        """Each risk's masses in UNITs."""
        everything = totals(self.own.ravel(), np.repeat(self.whole_weights, self.dimension), len(self.places))
        return [everything[span] for span in self.spans]

    def move_costs(self, sources: np.ndarray, targets: np.ndarray) -> Array:
        """What each move costs. A rise in a monotone risk also pays for the fall that makes room for it."""
        moves = self.places[targets] - self.places[self.own[sources]]
        return self.cost.of(moves + np.abs(moves) * self.monotone)


class Knots:
    """Chosen atoms, and the ends of every risk. An atom lies `shares` of the way from the knot `cells` to the next."""

    def __init__(self, atoms: RiskAtoms, chosen: np.ndarray) -> None:
        self.atoms = atoms
        self.index = np.unique(np.concatenate([chosen, atoms.starts[:-1], atoms.starts[1:] - 1])).astype(np.int32)
        self.starts = np.searchsorted(self.index, atoms.starts)
        self.risks = atoms.risks[self.index]
        self.places = atoms.places[self.index]
        lengths = np.diff(self.index, append=len(atoms.places))
        self.cells = np.repeat(np.arange(len(self.index), dtype=np.int32), lengths)
        widths = np.diff(self.places, append=np.inf)
        self.shares = (atoms.places - self.places[self.cells]) / np.where(widths > 0, widths, np.inf)[self.cells]
        self.masses = self.hats(np.arange(len(atoms.places))[:, None], atoms.masses)[0]

    @classmethod
    def at_levels(cls, atoms: RiskAtoms, levels: Array, more: Sequence[int] | np.ndarray = ()) -> Self:
        """At these quantiles of every risk, and at `more` atoms."""
        chosen = [span.start + np.searchsorted(np.cumsum(atoms.masses[span])[:-1], levels) for span in atoms.spans]
        return cls(atoms, np.concatenate([*chosen, more]))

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
        found = np.zeros(count * len(self))
        found += np.bincount(cells.ravel(), (masses[:, None] - upper).ravel(), len(found))
        found[1:] += np.bincount(cells.ravel(), upper.ravel(), len(found))[:-1]
        return found.reshape(count, len(self))

    def refined(self, errors: Array, demand: Array) -> "Knots":
        """With the cells halved that hold most of the `errors`. Both arguments are given at the atoms.

        An atom that has most of its cell's `demand` marks an edge of the region that pays, and becomes a knot too.
        """
        errors = np.bincount(self.cells, errors, len(self)).astype(float)
        errors += 0.2 * (np.roll(errors, 1) + np.roll(errors, -1))  # A knot also counts on the cell on its other side.
        errors[np.diff(self.index, append=0) <= 1] = 0.0
        order = np.argsort(-errors)[: min(np.count_nonzero(errors), len(self) // 3 + 24)]
        added = [self.index]
        for cell in order[: np.searchsorted(np.cumsum(errors[order]), 0.99 * errors.sum()) + 1]:
            inner = np.arange(self.index[cell] + 1, self.index[cell + 1])
            middle = np.abs(self.atoms.places[inner] - self.places[cell : cell + 2].mean()).argmin()
            added.append(inner if len(inner) <= 3 else inner[[middle]])
            if demand[peak := inner[demand[inner].argmax()]] > demand[inner].sum() / 2:
                added.append(peak + np.array([-1, 0, 1]))
        return Knots(self.atoms, np.concatenate(added))


def totals(labels: np.ndarray, masses: np.ndarray, size: int) -> np.ndarray:
    """The whole mass with each of `size` labels."""
    found = np.zeros(size, dtype=np.int64)
    np.add.at(found, labels, masses)
    return found
