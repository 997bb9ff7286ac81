"""Improve a network's kernels scenario by scenario, from the payoff's values and gradients alone.

Every step is kept only where it gains, so the result is admissible and no worse than the network's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.certificate import implied_hedges
from rrisk.problems.martingale.exact.lines import best_on_line, reach
from rrisk.problems.martingale.exact.pieces import Pieces
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.wasserstein.task import length, unit

LINE_GRID = np.r_[np.geomspace(1e-4, 1 / 16, 10, endpoint=False), np.geomspace(1 / 16, 1, 16)]
MOST_ROUNDS = 8
CLIMB_STEPS = 8
TANGENT_EFFORT = 12
PROBED_SHARES = (0.1, 0.25, 0.5)  # of the reach
PROBED_AXES = 8
ENOUGH = 2e-4  # a round that adds less than this share of the gain is the last


def polish(task: MartingaleTask, x: Array, start: Kernels) -> Kernels:
    anchors = task.anchors
    held, gain = task.better(x, Kernels.stay(x), np.zeros(len(x)), start)
    radius = reach(task, x, anchors) or 2 * float(length(start.moves).max())
    if x.shape[1] > 1:
        # Training never moves a point where the payoff is flat, so also look from further out.
        probes = np.broadcast_to(radius / 2 * anchors, (len(x), *anchors.shape))
        held, gain = task.better(x, held, gain, _from_tangents(task, x, np.concatenate([start.moves, probes], 1)))
    held, gain = task.better(x, held, gain, _along_line(task, x, held.where(gain > 0, start), radius))
    if x.shape[1] == 1:
        return held.trimmed()
    held, gain = _repeat(lambda now, won: task.better(x, now, won, _from_tangents(task, x, now.moves)), held, gain)
    held, gain = _repeat(lambda now, won: _explore(task, x, now, won, radius), held, gain)
    return _repeat(lambda now, won: _climb(task, x, now, won), held, gain)[0].trimmed()


def _repeat(step: Callable[..., tuple[Kernels, Array]], held: Kernels, gain: Array) -> tuple[Kernels, Array]:
    for _ in range(MOST_ROUNDS):
        before = gain.sum()
        held, gain = step(held.trimmed(), gain)
        if gain.sum() - before <= ENOUGH * before:
            break
    return held, gain


def _from_tangents(task: MartingaleTask, x: Array, moves: Array) -> Kernels:
    """The best kernel for the maximum of the payoff's tangents at x and at the moves: an ascent step if f is convex."""
    moves = np.concatenate([np.zeros_like(x)[:, None], moves], 1)
    if task.nonnegative:
        moves = np.maximum(moves, -x[:, None])
    points = x[:, None] + moves
    values = task.values(points)
    slopes = task.slopes(points)
    levels = values - values[:, :1] - np.einsum("nkd,nkd->nk", slopes, moves)
    # A tangent that passes above f(x) shows a concave stretch, where it would promise too much.
    trusted = levels <= 1e-9 * (np.abs(values) + np.abs(values[:, :1]))
    slopes = np.where(trusted[..., None], slopes, slopes[:, :1])
    return Pieces(task, np.where(trusted, levels.clip(max=0), 0.0), slopes).best(TANGENT_EFFORT)[0]


def _along_line(task: MartingaleTask, x: Array, kernels: Kernels, radius: float) -> Kernels:
    """Search the line of each kernel's main move, trying its present ends as well as a grid."""
    moves, chances = kernels
    main = moves[np.arange(len(x)), (chances * length(moves) ** 2).argmax(1)]
    direction = unit(main) if x.shape[1] > 1 else np.ones_like(x)
    along = np.einsum("nkd,nd->nk", moves, direction)
    ends = np.abs(np.stack([along.min(1), along.max(1)], 1)).clip(radius * LINE_GRID[0] / 2)
    grid = np.sort(np.concatenate([np.tile(radius * LINE_GRID, (len(x), 1)), ends], 1), axis=1)
    return best_on_line(task, x, direction, grid)


def _explore(task: MartingaleTask, x: Array, held: Kernels, gain: Array, radius: float) -> tuple[Kernels, Array]:
    """Look for a point that beats the kernel's own hedge, which shows that the kernel is not the best, and use it.

    Gradients cannot see such a point behind a jump or a flat stretch. A fall of one price to zero is often one.
    """
    axes = np.argsort(np.abs(x), axis=1)[:, :PROBED_AXES]
    falls = -(1 + 1e-12) * np.eye(x.shape[1])[axes] * x[:, None]  # so that rounding cannot stop short of zero
    steps = np.concatenate([way * share * radius * task.anchors[:4] for way in (1, -1) for share in PROBED_SHARES])
    probes = np.concatenate([falls, np.broadcast_to(steps, (len(x), *steps.shape))], 1)
    probes = np.maximum(probes, -x[:, None]) if task.nonnegative else probes
    hedged = np.einsum("nkd,nd->nk", probes, implied_hedges(task, x, held)[1])
    worth = task.values(x[:, None] + probes) - task.values(x)[:, None] - task.cost(length(probes)) - hedged
    worth = np.where(np.isfinite(worth), worth, -np.inf)
    rows = np.flatnonzero(worth.max(1) > gain + ENOUGH * gain.mean())
    if not len(rows):
        return held, gain
    found = probes[rows, worth[rows].argmax(1)]
    there = x[rows]
    before = held.rows(rows)
    line = Kernels(found[:, None], np.ones((len(rows), 1)))
    best, won = task.better(there, before, gain[rows], _along_line(task, there, line, radius))
    if task.kernel == "any":
        room = (before.chances > 0).sum(1) <= x.shape[1]
        for chance in (0.3, 0.1, 0.03, 0.01, 0.003):
            moves = np.concatenate([before.moves - chance / (1 - chance) * line.moves, line.moves], 1)
            mixed = Kernels(moves, np.concatenate([(1 - chance) * before.chances, chance * line.chances], 1))
            best, won = task.better(there, best, won, mixed.where(room, before))
    chosen = np.isin(np.arange(len(x)), rows)
    place = np.searchsorted(rows, np.arange(len(x))).clip(max=len(rows) - 1)
    return best.rows(place).where(chosen, held), np.where(chosen, won[place], gain)


def _climb(task: MartingaleTask, x: Array, held: Kernels, gain: Array) -> tuple[Kernels, Array]:
    """Gradient steps on the points and their odds, with a step size for each scenario that grows while it succeeds."""
    rate = np.full(len(x), 0.5)
    start = gain.sum()
    for step in range(CLIMB_STEPS):
        moves, chances = held
        points = x[:, None] + moves
        pulls = task.slopes(points) - task.cost_slope(moves)
        hedge = np.einsum("nk,nkd->nd", chances, pulls)
        pulls -= hedge[:, None]
        size = np.sqrt((chances * length(moves) ** 2).sum(1)).clip(1e-30)
        if task.kernel != "coin_flip":
            worth = task.values(points) - task.cost(length(moves)) - np.einsum("nkd,nd->nk", moves, hedge)
            worth = np.where(chances > 0, worth, 0.0)
            worth -= (chances * worth).sum(1, keepdims=True)
            chances = chances * np.exp((worth * (rate / (task.order * task.cost(size) + 1e-200))[:, None]).clip(-1, 1))
            chances /= chances.sum(1, keepdims=True)
        steps = pulls * (rate / (task.multiplier * task.order * size ** (task.order - 2) + 1e-200))[:, None, None]
        steps *= (size[:, None] / np.maximum(length(steps), size[:, None]))[..., None]
        held, higher = task.better(x, held, gain, Kernels(moves + steps, chances))
        rate = np.where(higher > gain, 1.5 * rate, rate / 3)
        gain = higher
        if step == 1 and gain.sum() - start <= 1e-3 * ENOUGH * start:
            break
    return held, gain
