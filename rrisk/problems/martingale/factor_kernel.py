"""The kernel network of a payoff that is measured to be a sum over factors, at the order 2.

The cost is then such a sum too. So each factor splits on its own, to the two ends of the interval that it lies in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.problems.martingale.networks import ScaledKernel
from rrisk.problems.martingale.refine import Polish
from rrisk.problems.martingale.task import Kernels, MartingaleTask, comonotone, kept_nonnegative
from rrisk.search.sites import picked
from rrisk.training.architectures import MLP
from rrisk.training.settings import NetworkFactory
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.scenarios import Scenarios

INTERVALS = 3  # for each factor
CORRECTION = 0.1  # of the length of a move
TRIED_FACTORS = 4  # by each scenario of a training batch
PROBED_ROWS = 256
MOST_INTERACTION = 0.05  # of the second differences


class FactorKernel(ScaledKernel, kind="martingale.factors"):
    """Each factor has a few intervals, whose `edges` come from polished solutions, and which the body corrects."""

    edges: Tensor

    def __init__(
        self,
        dimension: int,
        kernel: str,
        nonnegative: bool,
        width: int,
        depth: int,
        network: NetworkFactory | None = None,
    ) -> None:
        super().__init__(network, dimension, kernel=kernel, nonnegative=nonnegative, width=width, depth=depth)
        self.body = self.layers_for(dimension + 1, dimension * INTERVALS * 2, MLP(width, depth))
        self.register_buffer("edges", torch.zeros(dimension, INTERVALS, 2, dtype=torch.float64))

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        ends, chances = self._splits(x, h)
        return comonotone(ends.mT, chances[..., 0])

    def some_factors(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Moves of a few factors, one at a time, with weights under which a batch gains what the whole kernel does."""
        rows, dimension = x.shape
        tried = min(TRIED_FACTORS, dimension)
        factors = torch.arange(rows * tried, device=x.device).view(rows, tried) % dimension
        ends, chances = (part.gather(1, factors[..., None].expand(-1, -1, 2)) for part in self._splits(x, h))
        moves = ends[..., None] * torch.eye(dimension, dtype=x.dtype, device=x.device)[factors][:, :, None]
        if self.spec["nonnegative"]:
            moves = kept_nonnegative(x[:, None], moves, chances)
        return moves.flatten(1, 2), chances.flatten(1) * (dimension / tried)

    def _splits(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Each factor's move down and its move up (n, d, 2), and their chances."""
        time, length = self.time_and_length(h)
        # Damped, since the best edges do not depend on the scenario.
        place = (x - self.centre) / self.spread / x.shape[1]
        corrections = self.body(torch.cat([place, time], 1).float()).unflatten(1, self.edges.shape)
        edges = (self.edges + CORRECTION * length[..., None, None] * corrections).to(x.dtype)
        signs = torch.arange(-1, 2, 2, device=x.device)
        room = (signs * (edges - x[..., None, None])).relu().flatten(0, 1)
        room = picked(room, (room[..., 0] * room[..., 1]).argmax(1)).unflatten(0, x.shape)
        is_inside = (room > 0).all(2, keepdim=True)
        room = torch.where(is_inside, room, 1.0)
        return signs * room * is_inside, nn.functional.normalize(room.flip(2), p=1, dim=2, eps=0.0)


def is_sum_over_factors(task: MartingaleTask) -> bool:
    """Whether moving two random halves of the factors together gains what moving each half alone does."""
    x = task.scenarios.pilot(PROBED_ROWS).x
    rng = np.random.default_rng(0)
    moves = task.length * rng.standard_normal((PROBED_ROWS, task.dimension)) / task.dimension**0.5
    x = x[np.arange(PROBED_ROWS) % len(x)]
    moves = moves.clip(-x, x) if task.nonnegative else moves
    half = moves * (rng.random(moves.shape) < 0.5)
    start, forth, back, first, second = (task.values(x + move) for move in (0, moves, -moves, half, moves - half))
    with np.errstate(invalid="ignore"):
        interaction = np.abs(forth - first - second + start).sum()
        return bool(interaction < MOST_INTERACTION * np.abs(forth + back - 2 * start).sum())


def polished_edges(task: MartingaleTask, x: Array) -> Array:
    """The `edges` of a `FactorKernel`, from the best pair on each axis of the scenarios `x`."""

    def by_axes(task: MartingaleTask, x: Array) -> tuple[Kernels, None]:
        return Polish(task, x, task.coin_flips(x)).on_axes(), None

    few = replace(task, scenarios=Scenarios(x, np.full(len(x), 1 / len(x)), np.arange(len(x))))
    moves = optimise(few, few.responder(by_axes), 0.02).model.moves
    firsts = np.flatnonzero(np.diff(moves.row, prepend=-1))
    lows, highs = (x + extreme.reduceat(moves.move, firsts) for extreme in (np.minimum, np.maximum))
    return np.stack([_intervals(*columns) for columns in zip(x.T, lows.T, highs.T, strict=True)])


def _intervals(x: Array, lows: Array, highs: Array) -> Array:
    """The ends (INTERVALS, 2) to which most of a factor's values split. Spare intervals are empty."""
    intervals = np.tile([x.max(), x.min()], (INTERVALS, 1))
    is_left = highs > lows
    for interval in intervals:
        if not is_left.any():
            break
        within = (lows[is_left, None] < x) & (x < highs[is_left, None]) & is_left
        members = within[within.sum(1).argmax()]
        if not members.any():
            break
        interval[:] = np.median(lows[members]), np.median(highs[members])
        is_left &= ~members
    return intervals
