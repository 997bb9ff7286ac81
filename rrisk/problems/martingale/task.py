"""Martingale kernels, and one point of a problem: what a multiplier leaves to solve at each scenario."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.training.ranks import split_tasks
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Model, Moves, Multipliers, Responder, Task, length, values_and_slopes

LEAST_WIDTH = 256  # numbers a scenario, so that there are blocks enough to share among ranks


class Kernels(NamedTuple):
    """For each of n scenarios, `moves` (n, k, d) whose mean under `chances` (n, k) is zero."""

    moves: Array
    chances: Array

    @classmethod
    def stay(cls, x: Array) -> Kernels:
        return cls(np.zeros_like(x)[:, None], np.ones((len(x), 1)))

    @classmethod
    def of(cls, moves: Moves) -> Kernels:
        places = np.arange(len(moves.row)) - np.searchsorted(moves.row, moves.row)
        shape = (moves.row[-1] + 1, places.max() + 1)
        kernels = cls(np.zeros((*shape, moves.move.shape[1])), np.zeros(shape))
        kernels.moves[moves.row, places] = moves.move
        kernels.chances[moves.row, places] = moves.chance
        return kernels

    @classmethod
    def between(cls, back: Array, forth: Array, direction: Array) -> Kernels:
        """Two points on a line, at distances back >= 0 and forth >= 0 on either side."""
        span = back + forth
        lengths = np.stack([-back, forth], 1)
        chances = np.stack([forth, back], 1)
        chances = np.divide(chances, span[:, None], out=np.full_like(chances, 0.5), where=span[:, None] > 0)
        return cls(lengths[:, :, None] * direction[..., None, :], chances)

    @classmethod
    def together(cls, ends: Array, first_chances: Array) -> Kernels:
        """As `comonotone`, for arrays."""
        return cls(*(part.numpy() for part in comonotone(torch.tensor(ends), torch.tensor(first_chances))))

    def rows(self, index: Any) -> Kernels:
        return Kernels(self.moves[index], self.chances[index])

    def where(self, keep: np.ndarray, other: Kernels) -> Kernels:
        """These kernels in the rows of `keep`, and the others elsewhere."""
        size = max(self.chances.shape[1], other.chances.shape[1])
        mine = self._padded(size)
        theirs = other._padded(size)
        return Kernels(
            np.where(keep[:, None, None], mine.moves, theirs.moves),
            np.where(keep[:, None], mine.chances, theirs.chances),
        )

    def trimmed(self) -> Kernels:
        """The likeliest points first, without the columns that no row uses."""
        size = (self.chances > 0).sum(1).max()
        order = np.argsort(-self.chances, axis=1, kind="stable")[:, :size]
        rows = np.arange(len(order))[:, None]
        return Kernels(self.moves[rows, order], self.chances[rows, order])

    def _padded(self, size: int) -> Kernels:
        more = (0, size - self.chances.shape[1])
        return Kernels(np.pad(self.moves, ((0, 0), more, (0, 0))), np.pad(self.chances, ((0, 0), more)))


@dataclass(frozen=True, eq=False, kw_only=True)
class MartingaleTask(Task):
    """At each x, maximise E[f(x + Y) - f(x) - multiplier |Y| ** order] over kernels Y, where f is the signed payoff.

    `anchors` (d + 1, d) are unit directions in which it may pay to split.
    """

    degree = 2

    kernel: str
    anchors: Array

    @property
    def is_still(self) -> bool:
        """By Jensen's inequality, no martingale gains where f is concave."""
        convex = self.payoff.pieces(self.dimension) is not None or (self.payoff.convex_in_prices and self.nonnegative)
        return super().is_still or (convex and self.sign < 0)

    @property
    def is_symmetric(self) -> bool:
        return self.kernel == "coin_flip"

    @property
    def is_divisible(self) -> bool:
        return self.kernel == "any"

    @property
    def usual_points(self) -> int:
        return min(self.dimension + 1, 8) if self.kernel == "any" else 2

    def responder(self, method: Callable[..., tuple[Kernels, Array | None]], *columns: Array) -> Responder:
        """From `method(task, x, *columns)`, which gives admissible kernels at the task's multiplier for some rows, and
        a bound on each gain if it can."""

        def respond(x: Array, multipliers: Multipliers) -> Model:
            def block(rows: slice) -> tuple[Moves, Array | None]:
                kernels, ceiling = method(task, x[rows], *(column[rows] for column in columns))
                return Moves.of(*kernels, first_row=rows.start), ceiling

            task = replace(self, multiplier=float(multipliers.cost))
            width = max((self.dimension + 1) * max(self.dimension, 16), LEAST_WIDTH)
            moves, ceilings = zip(*split_tasks(block, chunks(len(x), width)), strict=True)
            model = self.model(x, Moves.join(moves))
            return model if ceilings[0] is None else model._replace(ceiling=np.concatenate(ceilings))

        return respond

    def coin_flips(self, x: Array) -> Kernels:
        """Of the typical length, in the first direction in which it may pay to split."""
        distances = np.full(len(x), self.length)
        return Kernels.between(distances, distances, self.anchors[0])

    def slopes(self, points: Array) -> Array:
        """The gradient of f, and zero where it has none."""
        return self.sign * values_and_slopes(self.payoff, points)[1]

    def gain(self, x: Array, kernels: Kernels) -> Array:
        points = x[:, None] + kernels.moves
        changes = np.where(kernels.chances > 0, self.values(points) - self.values(x)[:, None], 0.0)
        require_finite(changes, points)
        return (kernels.chances * (changes - self.multiplier * self.moments(kernels.moves))).sum(1)

    def admissible(self, x: Array, kernels: Kernels) -> Kernels:
        """The kernels with a mean of zero to rounding, and with no negative price if that is asked."""
        moves = kernels.moves - np.einsum("nk,nkd->nd", kernels.chances, kernels.moves)[:, None]
        return Kernels(kept_nonnegative(x, moves, kernels.chances) if self.nonnegative else moves, kernels.chances)

    def better(self, x: Array, held: Kernels, gain: Array, offered: Kernels) -> tuple[Kernels, Array]:
        """In each row the better of the held kernel, whose gain is known, and the offered one."""
        offered = self.admissible(x, offered)
        offered_gain = self.gain(x, offered)
        return held.where(gain >= offered_gain, offered), np.maximum(gain, offered_gain)

    def cost(self, distance: Array) -> Array:
        return self.multiplier * np.abs(distance) ** self.order

    def cost_slope(self, moves: Array) -> Array:
        distance = length(moves)[..., None]
        return self.multiplier * self.order * moves * np.where(distance > 0, distance, 1.0) ** (self.order - 2)

    def best_distance(self, slope: Array) -> Array:
        """The y that maximises slope * y - cost(y)."""
        return np.sign(slope) * (np.abs(slope) / (self.multiplier * self.order)) ** (1 / (self.order - 1))

    def conjugate(self, slope: Array) -> Array:
        """The maximum of slope * y - cost(y)."""
        return (1 - 1 / self.order) * slope * self.best_distance(slope)


def comonotone(ends: Tensor, first_chances: Tensor) -> tuple[Tensor, Tensor]:
    """One uniform variable decides between each coordinate's two `ends` (n, 2, d). That takes d + 1 points."""
    zero = torch.zeros_like(first_chances[:, :1])
    levels = torch.cat([zero, first_chances.sort(1).values, zero + 1], 1)
    is_first = levels[:, :-1, None] < first_chances[:, None]
    return torch.where(is_first, ends[:, :1], ends[:, 1:]), levels.diff()


def kept_nonnegative(x: Any, moves: Any, chances: Any) -> Any:
    """Cut each fall off at a price of zero, and shorten that asset's rises to match. For arrays and tensors alike."""
    falls = (-moves).clip(min=0).clip(max=x[..., None, :].clip(min=0))
    rises = moves.clip(min=0)
    down, up = ((chances[..., None] * part).sum(-2)[..., None, :] for part in (falls, rises))
    return rises * (down / (up + (up == 0))) - falls


def require_finite(values: Array, points: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"The payoff is not finite at {np.array2string(points[~np.isfinite(values)][0], threshold=6)}. Define it "
            "for all prices, or set nonnegative if it is defined for prices of zero and above."
        )
