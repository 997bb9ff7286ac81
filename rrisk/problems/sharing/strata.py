"""Training batches that always hold the rarest losses."""

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.sharing.law import SortedLaw


class Strata:
    """Draws one loss from each stratum, weighted by the stratum's mass.

    The strata narrow to single losses in the tail, so every batch holds the extremes that drive an entropic risk.
    """

    def __init__(self, law: SortedLaw) -> None:
        self.law = law
        self._above = np.append(0, law.survival.numpy()[::-1])  # Increasing: the mass above each atom, from the top.
        self._strata: dict[int, tuple[Array, Array, Array]] = {}

    def __call__(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        if size not in self._strata:
            self._strata[size] = self._cut(size)
        floor, mass, weights = self._strata[size]
        return self.quantile_above(floor + mass * rng.random(size)), weights

    def quantile_above(self, mass: Array) -> Array:
        """The losses that have these masses above them."""
        return self.law.losses.numpy()[len(self.law) - np.searchsorted(self._above, mass, side="right")]

    def _cut(self, size: int) -> tuple[Array, Array, Array]:
        starts = self.law.landmarks(size)
        mass = np.add.reduceat(self.law.weights.numpy(), starts)
        floor = self._above[len(self.law) - np.append(starts[1:], len(self.law))]
        rows = np.sort(np.arange(size) % len(starts))  # Spare rows draw from a stratum again, and split its mass.
        return floor[rows], mass[rows], (mass / np.bincount(rows))[rows]
