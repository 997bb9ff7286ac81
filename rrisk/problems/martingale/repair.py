"""Polish a martingale's kernels scenario by scenario, from the payoff's values and gradients alone.

The steps are line searches, the best kernel for the payoff's tangents, gradient steps on the points and their odds, and
a split towards the higher ground that the search of `moves` finds. Each is kept only where it gains, so the result is
admissible and no worse than the start. Many scenarios get only the steps that paid on a sample of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.martingale.envelopes import best_on_line, implied_hedges, kernels_for_pieces, reach
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.problems.moves import ascent
from rrisk.problems.moves.ascent import Origins, norm, on_device, picked, rows_for, where
from rrisk.problems.moves.search import SEARCH, Search
from rrisk.problems.moves.task import Model, Multipliers, length, unit
from rrisk.problems.moves.transforms import Pieces
from rrisk.training.ranks import split_rows


@dataclass(frozen=True)
class KernelPolishSettings:
    enough: float = 2e-4  # A round that adds less than this share of the gain is the last.
    most_rounds: int = 8
    climb_steps: int = 8
    tangent_effort: int = 12  # Rounds of the best kernel for the tangents, which is itself only a step.
    most_axes: int = 64  # In more dimensions, a search along every axis is too dear.
    flat_share: float = 0.9  # A payoff with no slope at so many scenarios counts as flat.


POLISH = KernelPolishSettings()


class KernelPolisher:
    """A `Responder` that starts from the kernels that the search's network proposes, or else from coin flips."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.task: Any = search.task
        self._hedged: Origins | None = None

    def __call__(self, x: Array, multipliers: Multipliers) -> Model:
        steps: Sequence[Step] = [KernelSteps.along_line]
        jumps: tuple[Array, ...] = ()
        if self.task.dimension > 1:
            origins = self._origins(x, multipliers)
            steps = self._planned(x, origins)
            jumps = self._jumps(origins) if KernelSteps.by_jumps in steps else ()

        def polished(task: MartingaleTask, x: Array, *jumps: Array) -> Kernels:
            polish = KernelSteps(task, x, self._start(x), *jumps)
            for step in steps:
                step(polish)
            moves, chances = polish.held.trimmed()
            # Below a quadratic payoff's own multiplier the moves run away, too far for the search to weigh them.
            excess = (length(moves).max(1) / task.longest).clip(1)
            return Kernels(moves / excess[:, None, None], chances)

        return self.task.responder(polished, *jumps)(x, multipliers)

    def _start(self, x: Array) -> Kernels:
        return self.task.coin_flips(x) if self.search.propose is None else Kernels(*self.search.propose(x)[:2])

    def _origins(self, x: Array, multipliers: Multipliers) -> Origins:
        """A split pays just where a move beats the payoff's own tangent, so that is the tilt."""

        def slopes(z: Tensor) -> Tensor:
            return torch.cat([ascent.heights_and_slopes(self.task, each)[1] for each in z.split(rows_for(z.shape[1]))])

        origins = self.search.origins(x, multipliers)
        if self._hedged is None or self._hedged.z is not origins.z:
            self._hedged = replace(origins, tilt=split_rows(slopes, origins.z))
        return replace(self._hedged, cost=origins.cost)

    def _planned(self, x: Array, origins: Origins) -> Sequence[Step]:
        """The search for jumps is dear, so it comes last unless there is little else to go by."""
        task = replace(self.task, multiplier=origins.cost)
        steps: list[Step] = [KernelSteps.from_afar, KernelSteps.along_line, KernelSteps.by_tangents]
        if task.kernel == "any" and task.dimension <= POLISH.most_axes:
            steps.append(KernelSteps.by_axes)
        is_flat = float((norm(origins.tilt) == 0).double().mean()) > POLISH.flat_share
        steps.insert(0 if is_flat else len(steps), KernelSteps.by_jumps)
        steps += [KernelSteps.behind_jumps, KernelSteps.climb]

        def trial_on(rows: Tensor) -> Callable[[Sequence[Step]], Tensor]:
            few = x[rows.cpu().numpy()]
            given = self._start(few), *self._jumps(origins[rows])

            def gains_of(tried: Sequence[Step]) -> Tensor:
                polish = KernelSteps(task, few, *given)
                gains = [polish.gain]
                for step in tried:
                    step(polish)
                    gains.append(polish.gain)
                return on_device(np.stack(gains, 1))

            return gains_of

        return self.search.planned(steps, origins, trial_on, SEARCH.sample // (1 if task.dimension <= 16 else 3))

    def _jumps(self, origins: Origins) -> tuple[Array, Array]:
        """Each scenario's move to higher ground, and how far back the other point of its kernel lies."""
        forth = self.search.incumbents(origins).boldest
        back = norm(forth)
        rows = where(back > 0)
        if self.task.kernel != "coin_flip" and len(rows):
            back[rows] = split_rows(lambda share: _best_back(origins[share], forth[share]), rows)
        return forth.cpu().numpy(), back.cpu().numpy()


def _best_back(origins: Origins, forth: Tensor) -> Tensor:
    """With one end of a two-point kernel fixed, the distance of the other, by a scan that zooms in."""
    ahead = norm(forth)[:, None]
    won = origins.net(forth)[:, None]
    rise = won + origins.cost * ahead**origins.task.order
    back = (rise.clamp_min(0) / origins.cost) ** (1 / origins.task.order) / 3
    for factor in (3.0, 1.45, 1.13):
        tried = back * forth.new_tensor([1 / factor, 1.0, factor])
        lost = origins.net(-tried[..., None] * ascent.unit(forth)[:, None])
        back = picked(tried, ((tried * won + ahead * lost) / (ahead + tried)).nan_to_num(-math.inf).argmax(1))[:, None]
    return back[:, 0]


class KernelSteps:
    """The best kernels so far for the scenarios `x`, with their `gain`. Each method is a step that may improve them.

    `jumps` are the moves (n, d) to higher ground that a search found, and the distances (n,) to go back.
    """

    def __init__(self, task: MartingaleTask, x: Array, start: Kernels, *jumps: Array) -> None:
        self.task = task
        self.x = x
        self.start = start
        self.jumps = jumps
        self.held, self.gain = task.better(x, Kernels.stay(x), np.zeros(len(x)), start)

    @cached_property
    def radius(self) -> float:
        longest = max(float(length(kernels.moves).max()) for kernels in (self.start, self.held))
        return (
            max(reach(self.task, self.x, self.task.anchors), 1.2 * float(length(self.held.moves).max())) or 2 * longest
        )

    def by_jumps(self) -> None:
        forth, back = self.jumps
        self._offer(Kernels.between(back, length(forth), unit(forth)))

    def from_afar(self) -> None:
        """Training never moves a point where the payoff is flat, so also look from further out."""
        probes = np.broadcast_to(self.radius / 2 * self.task.anchors, (len(self.x), *self.task.anchors.shape))
        self._offer(_from_tangents(self.task, self.x, np.concatenate([self.start.moves, probes], 1)))

    def along_line(self) -> None:
        self._offer(_along_line(self.task, self.x, self.held.where(self.gain > 0, self.start), self.radius))

    def by_axes(self) -> None:
        """The best pair on each axis, all at once. For a sum over factors at the order 2, nothing is better."""
        grid = np.tile(self.radius * np.r_[1e-3, 4e-3, 1e-2, np.geomspace(1 / 40, 1, 11)], (len(self.x), 1))
        axes = np.eye(self.x.shape[1])
        lines = [best_on_line(self.task, self.x, np.broadcast_to(axis, self.x.shape), grid, zooms=2) for axis in axes]
        pays = [self.task.gain(self.x, line) > 0 for line in lines]
        ends = [line.moves[..., axis] * pays[axis][:, None] for axis, line in enumerate(lines)]
        self._offer(Kernels.together(np.stack(ends, 2), np.stack([line.chances[:, 0] for line in lines], 1)))

    def by_tangents(self) -> None:
        self._repeat(
            lambda held, gain: self.task.better(self.x, held, gain, _from_tangents(self.task, self.x, held.moves))
        )

    def behind_jumps(self) -> None:
        self._repeat(lambda held, gain: _beyond_hedge(self.task, self.x, held, gain, self.radius))

    def climb(self) -> None:
        self._repeat(lambda held, gain: _climb(self.task, self.x, held, gain))

    def _offer(self, kernels: Kernels) -> None:
        self.held, self.gain = self.task.better(self.x, self.held, self.gain, kernels)

    def _repeat(self, step: Callable[[Kernels, Array], tuple[Kernels, Array]]) -> None:
        for _ in range(POLISH.most_rounds):
            before = self.gain.sum()
            self.held, self.gain = step(self.held.trimmed(), self.gain)
            if self.gain.sum() - before <= POLISH.enough * before:
                break


Step = Callable[[KernelSteps], None]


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
    return kernels_for_pieces(
        task, Pieces(task, np.where(trusted, levels.clip(max=0), 0.0), slopes), POLISH.tangent_effort
    ).kernels


def _along_line(task: MartingaleTask, x: Array, kernels: Kernels, radius: float) -> Kernels:
    """Search the line of each kernel's main move, trying its present ends as well as a grid."""
    shares = np.r_[np.geomspace(1e-4, 1 / 16, 10, endpoint=False), np.geomspace(1 / 16, 1, 16)]
    moves, chances = kernels
    main = moves[np.arange(len(x)), (chances * length(moves) ** 2).argmax(1)]
    direction = unit(main) if x.shape[1] > 1 else np.ones_like(x)
    along = np.einsum("nkd,nd->nk", moves, direction)
    ends = np.abs(np.stack([along.min(1), along.max(1)], 1)).clip(radius * shares[0] / 2)
    grid = np.sort(np.concatenate([np.tile(radius * shares, (len(x), 1)), ends], 1), axis=1)
    return best_on_line(task, x, direction, grid)


def _beyond_hedge(task: MartingaleTask, x: Array, held: Kernels, gain: Array, radius: float) -> tuple[Kernels, Array]:
    """Look for a point that beats the kernel's own hedge, which shows that the kernel is not the best, and use it.

    Gradients cannot see such a point behind a jump or a flat stretch. A fall of one price to zero is often one.
    """
    axes = np.argsort(np.abs(x), axis=1)[:, :8]
    falls = -(1 + 1e-12) * np.eye(x.shape[1])[axes] * x[:, None]  # so that rounding cannot stop short of zero
    steps = np.concatenate([way * share * radius * task.anchors[:4] for way in (1, -1) for share in (0.1, 0.25, 0.5)])
    probes = np.concatenate([falls, np.broadcast_to(steps, (len(x), *steps.shape))], 1)
    probes = np.maximum(probes, -x[:, None]) if task.nonnegative else probes
    hedged = np.einsum("nkd,nd->nk", probes, implied_hedges(task, x, held)[1])
    worth = task.values(x[:, None] + probes) - task.values(x)[:, None] - task.cost(length(probes)) - hedged
    worth = np.where(np.isfinite(worth), worth, -np.inf)
    rows = np.flatnonzero(worth.max(1) > gain + POLISH.enough * gain.mean())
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
    for step in range(POLISH.climb_steps):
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
        if step == 1 and gain.sum() - start <= 1e-3 * POLISH.enough * start:
            break
    return held, gain
