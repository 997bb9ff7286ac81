"""One setting of a shift problem, as a maximisation over moves whose length is Euclidean."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.moment_bounds import MomentBound
from rrisk.functions.payoffs import Payoff
from rrisk.functions.transport_penalties import Penalty
from rrisk.wasserstein.scenarios import chunks

FARTHEST = 1e6  # No move is longer than this many typical ones.


class Prices(NamedTuple):
    """The multipliers: a move u pays cost * |u| ** order + tilt · u. Either may have a row for each scenario."""

    cost: float | Array
    tilt: Array

    def for_rows(self, rows: int) -> tuple[Array, Array]:
        return np.broadcast_to(self.cost, rows), np.broadcast_to(self.tilt, (rows, self.tilt.shape[-1]))


class Model(NamedTuple):
    """Each of n scenarios makes one of k `moves` (n, k, d) with `chances` (n, k).

    `change` is its mean gain, and `moment` its mean of |move| ** order.
    """

    moves: Array
    chances: Array
    change: Array
    moment: Array

    def mean_moves(self) -> Array:
        return np.einsum("nk,nkd->nd", self.chances, self.moves)

    def net_gains(self, prices: Prices) -> Array:
        return self.change - prices.cost * self.moment - self.mean_moves() @ prices.tilt


# The best model that a method finds for some scenarios at given prices.
Responder = Callable[[Array, Prices], Model]


@dataclass(frozen=True, eq=False)
class Task:
    """A move u takes x to x + frame @ u, and gains `sign` times the change in the payoff.

    The last four fields are rough sizes, which make every search independent of the units: the `spread` of the
    scenarios, the `length` of a move, the `size` of the margin and the multiplier of the `cost`.
    """

    payoff: Payoff
    sign: int
    frame: Array
    penalty: Penalty
    keep_mean: bool = False
    bounds: tuple[MomentBound, ...] = ()
    spread: float = 1.0
    length: float = 1.0
    size: float = 1.0
    cost: float = 1.0

    @property
    def order(self) -> float:
        return self.penalty.order

    @property
    def dimension(self) -> int:
        return len(self.frame)

    @property
    def longest(self) -> float:
        return FARTHEST * max(self.spread, self.length)

    @property
    def first_prices(self) -> Prices:
        return Prices(self.cost, np.zeros(self.dimension))

    def lipschitz(self) -> float | None:
        """Of the payoff as a function of the move."""
        if (pieces := self.payoff.pieces(self.dimension)) is not None:
            return float(np.linalg.norm(pieces[0] @ self.frame, axis=1).max())
        constant = self.payoff.lipschitz(self.dimension)
        return None if constant is None else constant * float(np.linalg.norm(self.frame, 2))

    def whitened(self, x: Array) -> Array:
        """Points in the units of moves."""
        return x @ np.linalg.inv(self.frame).T

    def signed(self, x: Tensor, moves: Tensor) -> Tensor:
        return self.sign * self.payoff(x + moves @ x.new_tensor(self.frame.T))

    def values(self, points: Array) -> Array:
        """The signed payoff. Where it is undefined nothing may move, so it counts as -inf."""
        flat = points.reshape(-1, self.dimension)
        found = self.sign * np.concatenate([self.payoff.values(flat[rows]) for rows in chunks(len(flat), 16)])
        return np.where(np.isnan(found), -math.inf, found).reshape(points.shape[:-1])

    def gains(self, x: Array, moves: Array) -> Array:
        """The gain of each of the moves (n, k, d), or (k, d) if all scenarios try the same."""
        steps = np.broadcast_to(moves @ self.frame.T, (len(x), *moves.shape[-2:]))
        parts = [self.values(x[rows, None] + steps[rows]) for rows in chunks(len(x), steps[0].size)]
        return np.concatenate(parts) - self.values(x)[:, None]

    def moments(self, moves: Array) -> Array:
        return np.einsum("...d,...d->...", moves, moves) ** (self.order / 2)

    def net_gains(self, x: Array, moves: Array, prices: Prices) -> Array:
        return self.gains(x, moves) - prices.cost * self.moments(moves) - moves @ prices.tilt

    def best_of(self, x: Array, moves: Array, prices: Prices) -> Array:
        """For each scenario the best of its moves (n, k, d), or no move if none pays."""
        net = self.net_gains(x, moves, prices)
        return np.where(net.max(1)[:, None] > 0, moves[np.arange(len(x)), net.argmax(1)], 0.0)

    def model(self, x: Array, moves: Array, chances: Array | None = None) -> Model:
        """From one move for each scenario, or from several with their chances."""
        if chances is None:
            moves, chances = moves[:, None], np.ones((len(x), 1))
        gains = np.where(chances > 0, self.gains(x, moves), 0.0)
        return Model(moves, chances, (chances * gains).sum(1), (chances * self.moments(moves)).sum(1))

    def margin(self, model: Model, weights: Array) -> float:
        return float(weights @ model.change - self.penalty.charge(weights @ model.moment))

    def slopes(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """The signed payoff after the moves, and its gradient in them."""
        with torch.enable_grad():
            varied = torch.tensor(moves, requires_grad=True)
            values = self.signed(torch.tensor(x), varied)
            slopes = torch.autograd.grad(values.sum(), varied)[0] if values.requires_grad else torch.zeros_like(varied)
        return values.detach().nan_to_num(-math.inf, math.inf, -math.inf).numpy(), slopes.nan_to_num(0, 0, 0).numpy()


def unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def rays(dimension: int, random: int, most_axes: int = 128) -> Array:
    """Unit vectors, each with its opposite: the axes, the diagonal and so many in general position."""
    others = np.r_[np.ones((1, dimension)), np.random.default_rng(0).normal(size=(random, dimension))]
    half = unit(np.r_[np.eye(dimension)[:most_axes], others]) if dimension > 1 else np.ones((1, 1))
    return np.r_[half, -half]
