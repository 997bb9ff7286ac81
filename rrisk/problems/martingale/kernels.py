"""Martingale kernels, and the separate problem that a multiplier leaves at each scenario."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.functions.payoffs import Payoff


class Kernels(NamedTuple):
    """For each of n scenarios, `moves` (n, k, d) whose mean under `chances` (n, k) is zero."""

    moves: Array
    chances: Array

    @classmethod
    def stay(cls, x: Array) -> Kernels:
        return cls(np.zeros_like(x)[:, None], np.ones((len(x), 1)))

    @classmethod
    def between(cls, back: Array, forth: Array, direction: Array) -> Kernels:
        """Two points on a line, at distances back >= 0 and forth >= 0 on either side."""
        span = back + forth
        lengths = np.stack([-back, forth], 1)
        chances = np.stack([forth, back], 1)
        chances = np.divide(chances, span[:, None], out=np.full_like(chances, 0.5), where=span[:, None] > 0)
        return cls(lengths[:, :, None] * direction[..., None, :], chances)

    def rows(self, index: Any) -> Kernels:
        return Kernels(self.moves[index], self.chances[index])

    def where(self, keep: np.ndarray, other: Kernels) -> Kernels:
        """These kernels in the rows of `keep`, and the others elsewhere."""
        size = max(self.chances.shape[1], other.chances.shape[1])
        mine, theirs = self._padded(size), other._padded(size)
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


@dataclass(frozen=True)
class Pointwise:
    """At each x, maximise E[f(x + Y) - f(x) - multiplier |Y| ** order] over kernels Y, where f is sign * payoff."""

    payoff: Payoff
    sign: int
    order: float
    kernel: str
    nonnegative: bool
    multiplier: float

    def f(self, points: Array) -> Array:
        with torch.no_grad():
            return self.sign * self.payoff(torch.from_numpy(np.require(points, requirements="W"))).numpy()

    def slopes(self, points: Array) -> Array:
        """The gradient of f, and zero where it has none."""
        leaf = torch.from_numpy(np.require(points, requirements="W")).requires_grad_()
        with torch.enable_grad():
            total = self.payoff(leaf).sum()
            found = torch.autograd.grad(total, leaf, allow_unused=True)[0] if total.requires_grad else None
        return np.zeros_like(points) if found is None else (self.sign * found.nan_to_num(0.0, 0.0, 0.0)).numpy()

    def change_and_moment(self, x: Array, kernels: Kernels) -> tuple[Array, Array]:
        """E f(x + Y) - f(x) and E|Y| ** order, for each scenario."""
        points = x[:, None] + kernels.moves
        changes = np.where(kernels.chances > 0, self.f(points) - self.f(x)[:, None], 0.0)
        require_finite(changes, points)
        return (kernels.chances * changes).sum(1), (kernels.chances * length(kernels.moves) ** self.order).sum(1)

    def gain(self, x: Array, kernels: Kernels) -> Array:
        change, moment = self.change_and_moment(x, kernels)
        return change - self.multiplier * moment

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


def kept_nonnegative(x: Any, moves: Any, chances: Any) -> Any:
    """Cut each fall off at a price of zero, and shorten that asset's rises to match. For arrays and tensors alike."""
    falls = (-moves).clip(min=0).clip(max=x[..., None, :].clip(min=0))
    rises = moves.clip(min=0)
    down, up = ((chances[..., None] * part).sum(-2)[..., None, :] for part in (falls, rises))
    return rises * (down / (up + (up == 0))) - falls


def length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...d,...d->...", vectors, vectors))


def unit(vectors: Array) -> Array:
    size = length(vectors)[..., None]
    return vectors / np.where(size > 0, size, 1.0)


def require_finite(values: Array, points: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"The payoff is not finite at {np.array2string(points[~np.isfinite(values)][0], threshold=6)}. Define it "
            "for all prices, or set nonnegative if it is defined for prices of zero and above."
        )
