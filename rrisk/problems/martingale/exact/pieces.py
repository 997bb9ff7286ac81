"""Exact kernels for a payoff that is a maximum of affine pieces.

For any hedge h, no kernel gains more than the largest of levels[k] + conjugate(|slopes[k] - h|). At the best hedge a
kernel gains just that, with one point for each piece that is largest there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.wasserstein.task import length, unit

EFFORT = 200


@dataclass(frozen=True)
class Pieces:
    """f(x + y) - f(x) is the largest of levels + slopes · y. `levels` is (n, k); `slopes` is (1, k, d) or (n, k, d)."""

    task: MartingaleTask
    levels: Array
    slopes: Array

    @classmethod
    def of(cls, task: MartingaleTask, pieces: tuple[Array, Array], x: Array) -> Pieces:
        slopes, intercepts = pieces
        return cls(task, x @ slopes.T + intercepts - task.values(x)[:, None], slopes[None])

    def ceiling(self, hedge: Array) -> Array:
        """A bound on the gain of any kernel, from any position in the assets, of shape (n, d)."""
        return (self.levels + self.task.conjugate(length(self.slopes - hedge[:, None]))).max(1)

    def best(self, effort: int = EFFORT) -> tuple[Kernels, Array]:
        """The best kernels found in `effort` rounds, and a bound on the gain of any."""
        kernels, ceiling, _ = self._solved(effort)
        return kernels, ceiling

    def best_hedge(self) -> Array | None:
        """The hedge behind the bound of `best`. A restricted kernel's bound needs none."""
        return self._solved(EFFORT)[2] if self.task.kernel == "any" else None

    def _solved(self, effort: int) -> tuple[Kernels, Array, Array | None]:
        from rrisk.problems.martingale.exact.enclosing import mix_all, mix_pairs  # Numba is slow to load

        centred = self.slopes - self.slopes[:, :1]
        grams = centred @ centred.transpose(0, 2, 1)
        if self.task.kernel == "coin_flip":
            return *self._coin_flips(grams), None
        shape = (float(self.task.conjugate(np.array(1.0))), self.task.order / (self.task.order - 1))
        levels = np.ascontiguousarray(self.levels)
        if self.task.kernel == "two_point":
            mixtures, ceiling = mix_pairs(levels, grams, *shape)
            return self._kernels(mixtures)[0], ceiling, None
        kernels, hedge = self._kernels(mix_all(levels, grams, *shape, effort))
        return kernels, self.ceiling(hedge), hedge

    def _each_row(self) -> Array:
        return np.broadcast_to(self.slopes, (len(self.levels), *self.slopes.shape[1:]))

    def _kernels(self, mixtures: Array) -> tuple[Kernels, Array]:
        slopes, mixtures = Kernels(self._each_row(), mixtures).trimmed()
        hedge = np.einsum("nk,nkd->nd", mixtures, slopes)
        pulls = slopes - hedge[:, None]
        strength = length(pulls)
        distance = self.task.best_distance(strength)
        # Each move is its pull times distance / strength. Dividing that out of the mixture keeps the mean at zero.
        chances = mixtures * np.divide(strength, distance, out=np.ones_like(strength), where=distance > 0)
        return Kernels(unit(pulls) * distance[..., None], chances / chances.sum(1, keepdims=True)), hedge

    def _coin_flips(self, grams: Array) -> tuple[Kernels, Array]:
        norms = np.einsum("nkk->nk", grams)
        apart = np.sqrt((norms[:, :, None] + norms[:, None] - 2 * grams).clip(0))
        gains = (self.levels[:, :, None] + self.levels[:, None]) / 2 + self.task.conjugate(apart / 2)
        rows = np.arange(len(gains))
        heads, tails = np.divmod(gains.reshape(len(gains), -1).argmax(1), gains.shape[1])
        pull = (self._each_row()[rows, heads] - self._each_row()[rows, tails]) / 2
        distance = self.task.best_distance(length(pull))
        return Kernels.between(distance, distance, unit(pull)), gains[rows, heads, tails]
