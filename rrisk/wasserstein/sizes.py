"""How far scenarios move: roughly, to give a task its units, and exactly along one field of moves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.optimize import minimize_scalar

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball, PowerPenalty, WassersteinPenalty
from rrisk.wasserstein.task import Task

PROBED_ROWS = 128
RADII = np.geomspace(1e-9, 1e12, 64)  # times the spread of the scenarios

AnyTask = TypeVar("AnyTask", bound=Task)


def with_sizes(task: AnyTask, probe: Callable[[AnyTask, Array, Array], Array], nearby: bool = False) -> AnyTask:
    """The task with its rough sizes, from a coarse copy in which a few scenarios move in a few directions.

    `probe(task, x, radii)` gives each scenario's gain at each distance. Set `nearby` where the best move may be at any
    distance, which says nothing about sizes.
    """
    points = task.whitened(task.scenarios.typical)
    spread = float((points.std(0).mean() if np.ptp(points, axis=0).any() else np.abs(points).mean()) or 1.0)
    task = replace(task, spread=spread, length=spread)
    if task.is_still:
        return task
    reach = max(spread, getattr(task.penalty, "radius", 0.0))
    radii = spread * RADII[spread * RADII <= (30 * reach if nearby else math.inf)]
    few = task.scenarios.pilot(PROBED_ROWS)
    with np.errstate(over="ignore", invalid="ignore"):
        gains = np.nan_to_num(probe(task, few.x, radii), nan=0.0, posinf=math.inf)
        values = task.values(few.x)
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
