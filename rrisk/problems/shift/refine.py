"""Improve each scenario's move on its own, with nothing but the payoff's values and gradients.

A gradient never moves a scenario that sits where the payoff is flat. So a few scenarios search widely first, and
every scenario then tries the places that they reached and the moves that they made.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball
from rrisk.problems.shift.moments import bounded_model
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Model, Moves, Multipliers, Responder, rays, unit

EXPLORERS = 96
EXPLORED_LENGTHS = (0.25, 1.0, 3.0, 10.0, 100.0)  # times the typical move
MOST_STEPS = 80
TOLERANCE = 1e-7  # of the margin


def polisher(task: ShiftTask, field: Callable[[Array], Array] | None = None) -> Responder:
    """Polishes the moves that `field` proposes, if there is one, and keeps to the moment bounds."""

    def free(x: Array, multipliers: Multipliers) -> Array:
        return polish(task, x, multipliers, None if field is None else field(x))

    def respond(x: Array, multipliers: Multipliers) -> Model:
        if task.bounds:
            return bounded_model(task, x, multipliers, free)[0]
        return task.model(x, Moves.of(free(x, multipliers)))

    return respond


def polish(task: ShiftTask, x: Array, multipliers: Multipliers, proposed: Array | None = None) -> Array:
    """A move for each scenario that is at least as good as the proposed one, and as none."""
    places, shared = _explore(task, x, multipliers)
    best = []
    for rows in chunks(len(x), 4 * task.dimension):
        part = x[rows]
        starts = [] if proposed is None else [proposed[rows]]
        starts += [
            _to_best_place(task, part, places, multipliers),
            shared[task.net_gains(part, shared, multipliers).argmax(1)],
        ]
        ends: list[Array] = []
        for start in starts:
            new = np.ones(len(part), dtype=bool)
            for end in ends:
                new &= task.moments(start - end) > task.moments(0.1 * end)
            ends.append(start.copy())
            ends[-1][new] = ascend(task, part[new], start[new], multipliers)
        best.append(task.best_of(part, np.stack(ends, 1), multipliers))
    return np.concatenate(best)


def ascend(task: ShiftTask, x: Array, moves: Array, multipliers: Multipliers, first_step: float = 0.3) -> Array:
    """Climb from each move to a local maximum of its net gain. The first step is a share of the move's length."""

    def net(x: Array, moves: Array) -> tuple[Array, Array]:
        values, slopes = task.slopes(x, moves)
        lengths = np.linalg.norm(moves, axis=1)
        rates = multipliers.cost * lengths ** (task.order - 1)
        pull = task.order * rates[:, None] * unit(moves) + multipliers.tilt
        return values - rates * lengths - moves @ multipliers.tilt, slopes - pull

    moves = moves.copy()
    rows = np.arange(len(x))
    if not len(x):
        return moves
    value, slope = net(x, moves)
    heading = slope
    step = first_step * np.maximum(np.linalg.norm(moves, axis=1), 0.01 * task.length)
    for _ in range(MOST_STEPS):
        going = (step * np.linalg.norm(slope, axis=1) > TOLERANCE * task.size) & np.isfinite(value)
        going &= np.linalg.norm(moves[rows], axis=1) < task.longest
        if not going.any():
            break
        rows, value, slope, heading, step = (part[going] for part in (rows, value, slope, heading, step))
        direction = unit(heading)
        trial = moves[rows] + step[:, None] * direction
        there, new_slope = net(x[rows], trial)
        better = there > value
        moves[rows[better]] = trial[better]
        bend = ((slope - new_slope) * direction).sum(1)
        secant = np.linalg.norm(new_slope, axis=1) / np.maximum(bend, 1e-300 + np.linalg.norm(new_slope, axis=1) / 3)
        value = np.where(better, there, value)
        slope = np.where(better[:, None], new_slope, slope)
        heading = np.where(better[:, None], new_slope, _along_ridge(heading, new_slope, slope))
        step = step * np.where(better, secant.clip(0.02), 0.4)
    return moves


def published_moves(task: ShiftTask) -> Array:
    """The published route for a few atoms: a quasi-Newton search over all their moves at once, starting from none."""
    x = task.scenarios.x
    weights = task.scenarios.weights

    def moves_of(flat: Array) -> Array:
        moves = flat.reshape(x.shape)
        return moves - weights @ moves * task.keep_mean

    def pulled_back(slopes: Array) -> Array:
        weighted = weights[:, None] * slopes
        return (weighted - weights[:, None] * weighted.sum(0) * task.keep_mean).ravel()

    def moment(flat: Array) -> float:
        return float(weights @ task.moments(moves_of(flat)))

    def moment_slope(flat: Array) -> Array:
        moves = moves_of(flat)
        return pulled_back(task.order * np.linalg.norm(moves, axis=1)[:, None] ** (task.order - 1) * unit(moves))

    def loss(flat: Array) -> tuple[float, Array]:
        values, slopes = task.slopes(x, moves_of(flat))
        rate = 0.0 if isinstance(task.penalty, Ball) else task.penalty.slope(moment(flat))
        return task.penalty(moment(flat)) - weights @ values, rate * moment_slope(flat) - pulled_back(slopes)

    if not isinstance(task.penalty, Ball):
        return moves_of(minimize(loss, np.zeros(x.size), jac=True, method="BFGS").x)
    budget = task.penalty.budget()
    within = {"type": "ineq", "fun": lambda flat: budget - moment(flat), "jac": lambda flat: -moment_slope(flat)}
    found = minimize(loss, np.zeros(x.size), jac=True, method="SLSQP", constraints=within).x
    return moves_of(found) * task.shrinkage(moment(found))


def _along_ridge(heading: Array, beyond: Array, slope: Array) -> Array:
    """After a failed step, the shortest vector between the two gradients, which climbs on both sides of a kink."""
    gap = heading - beyond
    share = ((heading * gap).sum(1) / (gap**2).sum(1).clip(1e-300)).clip(0, 1)
    between = heading - share[:, None] * gap
    return np.where(((between**2).sum(1) > 1e-6 * (slope**2).sum(1))[:, None], between, slope)


def _explore(task: ShiftTask, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
    """Places worth going to, in the units of moves, and moves worth making."""
    rng = np.random.default_rng(0)
    known = task.whitened(x[rng.choice(len(x), min(len(x), 4096), replace=False)])
    centre = known.mean(0)
    widened = centre + (known[rng.integers(len(known), size=1024)] - centre) * rng.choice([1, 2, 4], (1024, 1))
    lengths = max(task.length, task.spread) * 10 ** rng.uniform(-1, 1.5, (4096, 1))
    strewn = known[rng.integers(len(known), size=4096)] + lengths * unit(rng.normal(size=(4096, task.dimension)))
    places = np.r_[widened, strewn]
    explorers = x[rng.choice(len(x), min(len(x), EXPLORERS), replace=False)]
    if len(x) > EXPLORERS:  # A rare part of the payoff is found from the scenarios that are nearest to it.
        values = task.values(x)
        explorers = np.r_[explorers, x[np.argsort(values)[-8:]]]
    directions = rays(task.dimension, 512 // len(explorers))
    starts = [_to_best_place(task, explorers, places, multipliers), np.zeros_like(explorers)]
    heights = task.values(places @ task.frame.T)
    starts.append(_to_best_place(task, explorers, places[heights >= np.sort(heights)[-8]], multipliers))
    for length in EXPLORED_LENGTHS:
        tried = length * task.length * directions
        starts.append(tried[task.net_gains(explorers, tried, multipliers).argmax(1)])
    origins = np.tile(explorers, (len(starts), 1))
    moves = ascend(task, origins, np.concatenate(starts), multipliers)
    reached = task.whitened(origins) + moves
    gaining = task.gains(origins, moves[:, None])[:, 0] > np.minimum(moves @ multipliers.tilt, 0)
    if not gaining.any():
        return reached[:1], moves[:1]
    return _distinct(reached[gaining], 256), _distinct(moves[gaining], min(24 + 2 * task.dimension, 256))


def _to_best_place(task: ShiftTask, x: Array, places: Array, multipliers: Multipliers) -> Array:
    z = task.whitened(x)
    centre = z.mean(0)
    heights = task.values(places @ task.frame.T)
    near, far = z - centre, places - centre
    worth = heights - far @ multipliers.tilt
    chosen = []
    for rows in chunks(len(x), 8 * len(places)):
        squares = (far**2).sum(1) - 2 * near[rows] @ far.T
        if task.order != 2:
            squares = (squares + (near[rows] ** 2).sum(1)[:, None]).clip(0) ** (task.order / 2)
        chosen.append((worth - multipliers.cost * squares).argmax(1))
    return places[np.concatenate(chosen)] - z


def _distinct(points: Array, most: int) -> Array:
    """Up to so many of the points, each as far as can be from the earlier ones."""
    chosen = [0]
    distances = np.full(len(points), math.inf)
    while len(chosen) < most:
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(1))
        if distances.max() == 0:
            break
        chosen.append(int(distances.argmax()))
    return points[chosen]
