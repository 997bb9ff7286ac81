"""Integrals of a quantile function, which may jump, and may have a power singularity at level 0."""

import math
from collections.abc import Callable

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError

Quantiles = Callable[[Array], Array]

_TOLERANCE = 1e-10
_NARROW = 0.004  # In log level. Five nodes are enough below this.
_MOST_HALVINGS = 45


def integral_from_zero(function: Quantiles, start: Array, stop: Array) -> Array:
    """Between levels of at most 1/2, on panels in log level."""
    total = np.zeros(start.shape)
    live = stop > start
    if not live.any():
        return total
    reaches_zero = start[live] == 0
    low, high = np.log(np.where(reaches_zero, stop[live] * 1e-14, start[live])), np.log(stop[live])
    sums = _adaptive(function, low, high)
    # What lies below the last panel is continued as the power law that fits there.
    edge = np.exp(low[reaches_zero])
    near, far = function(edge), function(edge * math.e)
    with np.errstate(divide="ignore", invalid="ignore"):
        exponent = np.nan_to_num(np.log(near / far), nan=0.0, posinf=0.0, neginf=0.0).clip(0, 1 - 1e-12)
    sums[reaches_zero] += edge * near / (1 - exponent)
    total[live] = sums
    return total


def _adaptive(function: Quantiles, low: Array, high: Array) -> Array:
    """Halve each panel until two rules agree on it."""
    panels = np.ceil((high - low) / 0.5).astype(int).clip(1)
    owner = np.repeat(np.arange(len(panels)), panels)
    length = ((high - low) / panels)[owner]
    left = low[owner] + length * (np.arange(len(owner)) - (np.cumsum(panels) - panels)[owner])
    sums, most_panels = np.zeros(len(panels)), len(owner) + 2**17
    values, errors, sizes = _panels(function, left, length)
    size = np.bincount(owner, sizes)
    for _ in range(_MOST_HALVINGS):
        rough = errors > _TOLERANCE * size[owner]
        if not rough.any() or rough.sum() > most_panels / 2:
            break
        sums += np.bincount(owner[~rough], values[~rough], len(sums))
        owner, length = np.tile(owner[rough], 2), np.tile(length[rough] / 2, 2)
        left = np.append(left[rough], left[rough] + length[: rough.sum()])
        values, errors, _ = _panels(function, left, length)
    if errors.sum() > 1e-6 * size.sum():
        raise InputError("This law's quantile function is too rough to integrate. Give a sample of the law instead.")
    return sums + np.bincount(owner, values, len(sums))


def _panels(function: Quantiles, left: Array, length: Array) -> Array:
    """Each panel's integral, its error, and the integral of the absolute value.

    The rules are nested and include both ends, so no jump can hide between their nodes.
    """
    found = np.empty((3, len(left)))
    for chosen, intervals in ((length < _NARROW, 4), (length >= _NARROW, 16)):
        if chosen.any():
            (nodes, fine), (_, coarse) = _clenshaw_curtis(intervals), _clenshaw_curtis(intervals // 2)
            levels = np.exp(left[chosen, None] + length[chosen, None] * nodes)
            heights = function(levels) * levels * length[chosen, None]
            found[:, chosen] = heights @ fine, np.abs(heights @ fine - heights[:, ::2] @ coarse), np.abs(heights) @ fine
    return found


def _clenshaw_curtis(intervals: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    degrees = np.arange(intervals + 1)
    angles = np.pi * degrees / intervals
    means = [0.0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), means).astype(float)
