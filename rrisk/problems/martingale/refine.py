"""Improve a network's kernels scenario by scenario, from the payoff's values and gradients alone.

Every step is kept only where it gains, so the result is admissible and no worse than the network's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.certificate import implied_hedges
from rrisk.problems.martingale.exact.lines import best_on_line, reach
from rrisk.problems.martingale.exact.pieces import Pieces
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.wasserstein.task import length, unit

LINE_GRID = np.r_[np.geomspace(1e-4, 1 / 16, 10, endpoint=False), np.geomspace(1 / 16, 1, 16)]
AXIS_GRID = np.r_[1e-3, 4e-3, 1e-2, np.geomspace(1 / 40, 1, 11)]
MOST_ROUNDS = 8
CLIMB_STEPS = 8
TANGENT_EFFORT = 12
PROBED_SHARES = (0.1, 0.25, 0.5)  # of the reach
PROBED_AXES = 8
ENOUGH = 2e-4  # a round that adds less than this share of the gain is the last


class Polish:
    """The best kernels so far for the scenarios `x`, with their `gain`. Each method is a step that may improve them.

    `forth` (n, d) and `back` (n,) are the moves to higher ground that a search found, and the distances to go back.
    """

    def __init__(
        self, task: MartingaleTask, x: Array, start: Kernels, forth: Array | None = None, back: Array | None = None
    ) -> None:
        self.task = task
        self.x = x
        self.start = start
        self.forth = forth
        self.back = back
        self.held, self.gain = task.better(x, Kernels.stay(x), np.zeros(len(x)), start)

    @cached_property
    def radius(self) -> float:
        longest = max(float(length(kernels.moves).max()) for kernels in (self.start, self.held))
        return (
            max(reach(self.task, self.x, self.task.anchors), 1.2 * float(length(self.held.moves).max())) or 2 * longest
        )

    def by_jumps(self) -> None:
        assert self.forth is not None and self.back is not None
        self._offer(Kernels.between(self.back, length(self.forth), unit(self.forth)))

    def from_afar(self) -> None:
        """Training never moves a point where the payoff is flat, so also look from further out."""
        probes = np.broadcast_to(self.radius / 2 * self.task.anchors, (len(self.x), *self.task.anchors.shape))
        self._offer(_from_tangents(self.task, self.x, np.concatenate([self.start.moves, probes], 1)))

    def along_line(self) -> None:
        self._offer(_along_line(self.task, self.x, self.held.where(self.gain > 0, self.start), self.radius))

    def by_axes(self) -> None:
        self._offer(self.on_axes())

    def on_axes(self) -> Kernels:
        """The best pair on each axis, all at once. For a sum over factors at the order 2, nothing is better."""
        grid = np.tile(self.radius * AXIS_GRID, (len(self.x), 1))
        axes = np.eye(self.x.shape[1])
        lines = [best_on_line(self.task, self.x, np.broadcast_to(axis, self.x.shape), grid, zooms=2) for axis in axes]
        pays = [self.task.gain(self.x, line) > 0 for line in lines]
        ends = [line.moves[..., axis] * pays[axis][:, None] for axis, line in enumerate(lines)]
        return Kernels.together(np.stack(ends, 2), np.stack([line.chances[:, 0] for line in lines], 1))

    def by_tangents(self) -> None:
        self._repeat(
            lambda held, gain: self.task.better(self.x, held, gain, _from_tangents(self.task, self.x, held.moves))
        )

    def behind_jumps(self) -> None:
        self._repeat(lambda held, gain: _explore(self.task, self.x, held, gain, self.radius))

    def climb(self) -> None:
        self._repeat(lambda held, gain: _climb(self.task, self.x, held, gain))

    def _offer(self, kernels: Kernels) -> None:
        self.held, self.gain = self.task.better(self.x, self.held, self.gain, kernels)

    def _repeat(self, step: Callable[[Kernels, Array], tuple[Kernels, Array]]) -> None:
        for _ in range(MOST_ROUNDS):
            before = self.gain.sum()
            self.held, self.gain = step(self.held.trimmed(), self.gain)
            if self.gain.sum() - before <= ENOUGH * before:
                break


Step = Callable[[Polish], None]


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
