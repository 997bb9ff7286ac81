"""What a `FactorKernel` needs to be told: whether the payoff is a sum over factors, and where each factor splits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.networks import INTERVALS
from rrisk.problems.martingale.refine import Polish
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.scenarios import Scenarios

PROBED_ROWS = 256
MOST_INTERACTION = 0.05  # of the second differences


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
    lows, highs = (x + extreme.reduceat(moves.move, moves.firsts()) for extreme in (np.minimum, np.maximum))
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
