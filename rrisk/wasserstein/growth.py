"""Numerical evidence that a function outgrows a transport cost, for functions that state no growth of their own."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rrisk.functions.transport_penalties import Penalty, PowerPenalty

Function = Callable[[Tensor], Tensor]


def outgrows(function: Function, growth: float | None, penalty: Penalty, x: np.ndarray) -> bool:
    """Whether moving the scenarios `x` is seen to gain without limit. A `growth` below the order rules it out."""
    if growth is not None and growth < penalty.order:
        return False
    centre = x.mean(0)
    scale = float(x.std(0).mean() or np.abs(centre).mean() or 1.0)
    rate = far_rate(function, centre, scale, penalty.order)
    affordable = penalty.weight if isinstance(penalty, PowerPenalty) and penalty.is_cost else math.inf
    return math.isinf(rate) or rate > affordable * (1 + 1e-9) or has_pole(function, centre, scale)


def far_rate(function: Function, centre: np.ndarray, scale: float, order: float) -> float:
    """The upper limit of function(y) / |y| ** order as y leaves `centre`: 0, a positive number or inf.

    It looks along rays, out to 1e24 times `scale`, and turns each ray uphill on the way. It can miss a thin ridge.
    """
    rays = _rays(len(centre))
    start = torch.as_tensor(centre, dtype=torch.float64)
    rates = []
    for radius in scale * 10.0 ** np.arange(0, 25, 3):
        for _ in range(4):
            values, slopes = _values_and_slopes(function, start + radius * rays)
            turned = torch.nn.functional.normalize(rays + _unit(slopes), dim=1)
            rays = torch.where((_values(function, start + radius * turned) > values)[:, None], turned, rays)
        rates.append(float(_values(function, start + radius * rays).max()) / radius**order)
    before, last = rates[-2:]
    if math.inf in rates or last > 1.01 * before > 0:
        return math.inf
    return last if last > 0.99 * before > 0 else 0.0


def has_pole(function: Function, centre: np.ndarray, scale: float) -> bool:
    """Whether the function rises without limit at the edge of its domain, as -log does at zero."""
    rays = _rays(len(centre))
    start = torch.as_tensor(centre, dtype=torch.float64)
    outside = torch.cat([start + scale * radius * rays for radius in (3, 30, 1000)])
    outside = outside[_values(function, outside) == -math.inf]
    if not len(outside) or not _values(function, start[None]).isfinite().all():
        return False
    inside = start.expand_as(outside)
    for _ in range(70):
        middle = (inside + outside) / 2
        defined = (_values(function, middle) > -math.inf)[:, None]
        inside, outside = torch.where(defined, middle, inside), torch.where(defined, outside, middle)
    return rises_towards(function, start, inside)


def rises_towards(function: Function, starts: Tensor, ends: Tensor) -> bool:
    """Whether the function keeps rising, at an undiminished pace, on the last stretch to one of the `ends`."""
    values = torch.stack([_values(function, ends + gap * (starts - ends)) for gap in (1e-3, 1e-6, 1e-9, 1e-12)])
    rises = values.diff(dim=0)  # Three of them, as a slope and then a jump would pass for two.
    return bool(((rises[0] > 1e-9 * values[1].abs()) & (rises[1:] > 0.9 * rises[:-1]).all(0)).any())


def _rays(dimension: int) -> Tensor:
    rays = np.vstack([np.eye(dimension), np.ones(dimension), np.random.default_rng(0).normal(size=(32, dimension))])
    return _unit(torch.as_tensor(np.vstack([rays, -rays])))


def _unit(vectors: Tensor) -> Tensor:
    return (vectors / vectors.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)


def _values(function: Function, points: Tensor) -> Tensor:
    with torch.no_grad():
        return function(points).nan_to_num(-math.inf, math.inf, -math.inf)


def _values_and_slopes(function: Function, points: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        values = function(points.requires_grad_())
        slopes = torch.autograd.grad(values.sum(), points)[0] if values.requires_grad else torch.zeros_like(points)
    return values.detach().nan_to_num(-math.inf, math.inf, -math.inf), slopes
