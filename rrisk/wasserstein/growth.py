"""Numerical evidence that the supremum is infinite, for payoffs that state no growth of their own."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.penalties import PowerPenalty, WassersteinPenalty
from rrisk.wasserstein.task import Task, rays, unit, values_and_slopes

Function = Callable[[Tensor], Tensor]


def outgrows(task: Task, penalty: WassersteinPenalty) -> bool:
    """Whether a tiny mass, sent far away or to a pole, is seen to gain without limit under this penalty."""
    if task.payoff.growth is not None and task.payoff.growth < penalty.order:
        return False
    mean = task.scenarios.weights @ task.scenarios.x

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
    for _ in range(70):
        middle = (inside + outside) / 2
        defined = (_values(function, middle) > -math.inf)[:, None]
        inside = np.where(defined, middle, inside)
        outside = np.where(defined, outside, middle)
    return rises_towards(function, np.zeros_like(inside), inside)


@torch.no_grad()
def _values(function: Function, points: Array) -> Array:
    return function(torch.from_numpy(points)).nan_to_num(-math.inf, math.inf, -math.inf).numpy()
