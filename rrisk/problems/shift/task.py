"""One point of a shift problem, as a maximisation over moves whose length is Euclidean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.moment_bounds import MomentBound
from rrisk.training.ranks import split_rows
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import SPLIT_ROWS, Multipliers, Task, values_and_slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftTask(Task):
    """A move u takes x to x + frame @ u. If `noisy`, the last coordinate is the scale of the noise."""

    degree = 1

    frame: Array
    bounds: tuple[MomentBound, ...] = ()
    noisy: bool = False

    @cached_property
    def is_euclidean(self) -> bool:
        return bool(np.array_equal(self.frame, np.eye(len(self.frame))))

    @property
    def is_symmetric(self) -> bool:
        return self.keep_mean and self.order == 1

    @property
    def has_single_moves(self) -> bool:
        return not self.bounds

    def lipschitz(self) -> float | None:
        """Of the payoff as a function of the move."""
        if (pieces := self.payoff.pieces(self.dimension)) is not None:
            return float(np.linalg.norm(pieces[0] @ self.frame, axis=1).max())
        constant = self.payoff.lipschitz(self.dimension)
        return None if constant is None else constant * float(np.linalg.norm(self.frame, 2))

    def whitened(self, x: Array) -> Array:
        return x if self.is_euclidean else x @ np.linalg.inv(self.frame).T

    def ends(self, x: Array, moves: Array) -> Array:
        ends = x + (moves if self.is_euclidean else moves @ self.frame.T)
        return np.c_[ends[:, 0], np.abs(ends[:, 1])] if self.noisy else ends

    def signed(self, x: Tensor, moves: Tensor) -> Tensor:
        return super().signed(x, self.framed(moves))

    def height(self, z: Tensor) -> Tensor:
        return super().height(self.framed(z))

    def framed(self, moves: Tensor) -> Tensor:
        """The moves in the user's units."""
        return moves if self.is_euclidean else moves @ moves.new_tensor(self.frame.T)

    def gains(self, x: Array, moves: Array) -> Array:
        """The gain of each of the moves (n, k, d), or (k, d) if all scenarios try the same."""
        steps = np.broadcast_to(moves @ self.frame.T, (len(x), *moves.shape[-2:]))
        parts = [self.values(x[rows, None] + steps[rows]) for rows in chunks(len(x), steps[0].size)]
        return np.concatenate(parts) - self.values(x)[:, None]

    def net_gains(self, x: Array, moves: Array, multipliers: Multipliers) -> Array:
        return self.gains(x, moves) - multipliers.cost * self.moments(moves) - moves @ multipliers.tilt

    def best_of(self, x: Array, moves: Array, multipliers: Multipliers) -> Array:
        """For each scenario the best of its moves (n, k, d), or no move if none pays."""
        net = self.net_gains(x, moves, multipliers)
        return np.where(net.max(1)[:, None] > 0, moves[np.arange(len(x)), net.argmax(1)], 0.0)

    def slopes(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """The signed payoff after the moves, and its gradient in them."""

        def of_rows(x: Array, moves: Array) -> tuple[Array, Array]:
            return values_and_slopes(lambda varied: self.signed(varied.new_tensor(x), varied), moves)

        return of_rows(x, moves) if len(x) < SPLIT_ROWS or len(x) != len(moves) else split_rows(of_rows, x, moves)
