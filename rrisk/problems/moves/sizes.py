"""How far scenarios move: roughly, to give a task its units; exactly, along one field of moves; or without limit.

The rough sizes come from a coarse copy of the task, in which a few scenarios try a few directions at 64 distances.
The evidence that a supremum is infinite is numerical: the payoff outgrows the cost along a ray, or has a pole.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, PowerPenalty, WassersteinPenalty
from rrisk.optimise.multiplier import bisect
from rrisk.problems.moves.scenarios import without_outliers
from rrisk.problems.moves.task import Task, rays, unit, values_and_slopes

AnyTask = TypeVar("AnyTask", bound=Task)
Function = Callable[[Tensor], Tensor]


def with_sizes(task: AnyTask, probe: Callable[[AnyTask, Array, Array], Array], nearby: bool = False) -> AnyTask:
    """The task with its rough sizes.

    `probe(task, x, radii)` gives each scenario's gain at each distance. Set `nearby` where the best move may be at any
    distance, which says nothing about sizes.
    """
    points = task.whitened(task.scenarios.typical)
    spread = float((points.std(0).mean() if np.ptp(points, axis=0).any() else np.abs(points).mean()) or 1.0)
    extent = float(np.ptp(task.whitened(task.scenarios.x), axis=0).max())
    task = replace(task, spread=spread, extent=extent, length=spread)
    if task.is_still:
        return task
    reach = max(spread, getattr(task.penalty, "radius", 0.0))
    radii = spread * np.geomspace(1e-9, 1e12, 64)
    radii = radii[radii <= (30 * reach if nearby else math.inf)]
    few = task.scenarios.pilot(128)
    x = without_outliers(few.x)
    with np.errstate(over="ignore", invalid="ignore"):
        gains = np.nan_to_num(probe(task, x, radii), nan=0.0, posinf=math.inf)
        values = task.values(x)
        nearest_gain = gains[gains > 0][:1].sum()
        typical = float(np.std(values) or np.abs(values).max() or nearest_gain or 1.0)
        return _solved_coarsely(task, gains, radii, few.weights, typical, reach)


def best_distance(gain: Callable[[float], float], penalty: WassersteinPenalty, typical: float) -> float:
    """The distance W that maximises gain(W) - penalty(W), from a scan around `typical` and Brent's method."""

    def loss(distance: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            found = penalty(np.float64(distance) ** penalty.order) - gain(distance)
        return float(np.nan_to_num(found, nan=1e300, posinf=1e300))

    if isinstance(penalty, Ball) and penalty.radius == 0:
        return 0.0
    farthest = penalty.radius * (1 - 1e-15) if isinstance(penalty, Ball) else 300 * typical
    scan = np.r_[0.0, np.geomspace(1e-4 * min(typical, farthest), farthest, 24)]
    losses = [loss(distance) for distance in scan]
    best = int(np.argmin(losses))
    around = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    refined = minimize_scalar(loss, bounds=around, method="bounded", options={"xatol": 1e-6 * around[1]})
    return float(refined.x if refined.fun < losses[best] else scan[best])


def _solved_coarsely(
    task: AnyTask, gains: Array, radii: Array, weights: Array, typical: float, reach: float
) -> AnyTask:
    """`typical` is a size of the payoff, and `reach` a length, for when the coarse copy gains nothing."""
    penalty = task.penalty
    moments = (1 + 1e-12) * radii**task.order
    rates = gains.max(0) / moments
    paying = rates[np.isfinite(rates) & (rates > 0)]
    if isinstance(penalty, PowerPenalty) and penalty.is_cost:
        costs = np.array([penalty.weight])
    elif len(paying):
        costs = np.geomspace(paying.min() / 1e3, paying.max() * 1e3, 400)
    else:
        costs = np.array([typical / reach**task.order])
    best = np.array([np.fmax.reduce(gains - cost * moments, axis=1, initial=0.0) @ weights for cost in costs])
    duals = best + [penalty.conjugate(cost) for cost in costs]
    # In a ball with room to spare the best multiplier is zero, which is no place to start from.
    chosen = int(np.flatnonzero(duals <= 1.02 * duals.min())[-1])
    cost = float(costs[chosen])
    size = float(duals[chosen])
    if 0 < best[chosen] < math.inf:
        net = np.nan_to_num(gains - cost * moments, nan=0.0)
        shares = weights * (net.max(1) / net.max()).clip(0)
        length = float(np.exp(np.average(np.log(radii[net.argmax(1)]), weights=shares)))
        return replace(task, length=length, size=size, multiplier=cost)
    length = min(reach, (typical / cost) ** (1 / task.order))
    if len(costs) == 1 or not 0 < size < math.inf:
        return replace(task, length=length, size=typical, multiplier=cost)
    # Only a part of a scenario moves, and goes as far as it takes to gain at a good rate.
    far = float(radii[(rates >= paying.max() / 2).argmax()])
    return replace(task, length=max(length, far), size=size, multiplier=cost)


def outgrows(task: Task, penalty: WassersteinPenalty) -> bool:
    """Whether a tiny mass, sent far away or to a pole, is seen to gain without limit under this penalty."""
    if task.structure.growth is not None and task.structure.growth < penalty.order:
        return False
    mean = task.scenarios.typical.mean(0)

    def after(moves: Tensor) -> Tensor:
        centre = moves.new_tensor(mean)
        if task.nonnegative:
            moves = moves.clamp(-centre, centre if task.is_symmetric else None)
        there = task.signed(centre, moves)
        return (there + task.signed(centre, -moves)) / 2 if task.is_symmetric else there

    directions = rays(task.dimension, 32, most_axes=task.dimension)
    rate = _far_rate(after, directions, task.spread, penalty.order)
    affordable = penalty.weight if isinstance(penalty, PowerPenalty) and penalty.is_cost else math.inf
    return math.isinf(rate) or rate > affordable * (1 + 1e-9) or _has_pole(after, task.spread * directions)


def rises_towards(function: Function, starts: Array, ends: Array) -> bool:
    """Whether the function keeps rising, at an undiminished pace, on the last stretch to one of the `ends`."""
    values = np.stack([_values(function, ends + gap * (starts - ends)) for gap in (1e-3, 1e-6, 1e-9, 1e-12)])
    with np.errstate(invalid="ignore"):
        rises = np.diff(values, axis=0)  # Three of them, as a slope and then a jump would pass for two.
    return bool(((rises[0] > 1e-9 * np.abs(values[1])) & (rises[1:] > 0.9 * rises[:-1]).all(0)).any())


def _far_rate(function: Function, directions: Array, scale: float, order: float) -> float:
    """The upper limit of function(y) / |y| ** order for large y: 0, a positive number or inf.

    It looks along rays, out to 1e24 times `scale`, and turns each ray uphill on the way. It can miss a thin ridge.
    """
    rates = []
    for radius in scale * 10.0 ** np.arange(0, 25, 3):
        for _ in range(4):
            values, slopes = values_and_slopes(function, radius * directions)
            turned = unit(directions + unit(slopes))
            directions = np.where((_values(function, radius * turned) > values)[:, None], turned, directions)
        rates.append(float(_values(function, radius * directions).max()) / radius**order)
    before, last = rates[-2:]
    if math.inf in rates or last > 1.01 * before > 0:
        return math.inf
    return last if last > 0.99 * before > 0 else 0.0


def _has_pole(function: Function, steps: Array) -> bool:
    """Whether the function rises without limit at the edge of its domain, as -log does at zero."""
    outside = np.concatenate([factor * steps for factor in (3, 30, 1000)])
    outside = outside[_values(function, outside) == -math.inf]
    inside = np.zeros_like(outside)
    if not len(outside) or not np.isfinite(_values(function, inside)).all():
        return False
    inside = bisect(lambda points: _values(function, points) > -math.inf, inside, outside, 70)[0]
    return rises_towards(function, np.zeros_like(inside), inside)


@torch.no_grad()
def _values(function: Function, points: Array) -> Array:
    return function(torch.from_numpy(points)).nan_to_num(-math.inf, math.inf, -math.inf).numpy()
