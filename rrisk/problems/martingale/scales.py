"""What the payoff's own gradients say about where a kernel should point and how far it should reach."""

from __future__ import annotations

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.transport_penalties import Ball, Penalty
from rrisk.problems.martingale.kernels import Pointwise, length, unit


def anchors_of(task: Pointwise, x: Array, rng: np.random.Generator) -> Array:
    """d + 1 unit directions: unlike gradients of the payoff (picked as by k-means++), each less their mean.

    A martingale gains where the gradient changes, so these are the directions in which it pays to split.
    """
    dimension = x.shape[1]
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    rows = max(2048, 16 * dimension)
    shake = _spread(x) * rng.choice([0.0, 1.0, 3.0], (rows, 1)) * rng.normal(size=(rows, dimension))
    probes = x[rng.integers(len(x), size=rows)] + shake
    slopes = task.slopes(np.abs(probes) if task.nonnegative else probes)
    if (slopes == slopes[0]).all():
        # Gradients miss a jump, which a regression on the values still sees.
        values = np.nan_to_num(task.f(probes), posinf=0.0, neginf=0.0)
        slopes[::2] += np.linalg.lstsq(probes - probes.mean(0), values - values.mean())[0]
    picked: list[Array] = []
    distances = np.ones(rows)
    while len(picked) <= dimension and distances.any():
        picked.append(slopes[rng.choice(rows, p=distances / distances.sum())])
        apart = length(slopes - picked[-1]) ** 2
        distances = apart if len(picked) == 1 else np.minimum(distances, apart)
    found = unit(np.array(picked) - np.mean(picked, axis=0))[np.arange(dimension + 1) % len(picked)]
    # The noise separates repeats, and stands in where the gradients were all alike.
    return unit(found + 0.01 * unit(rng.normal(size=found.shape)))


def typical_move(task: Pointwise, penalty: Penalty, x: Array, anchors: Array) -> tuple[float, float]:
    """The best common length for coin flips along the anchors, and the size of the margin that they earn."""
    x, anchors = x[:: max(len(x) // 256, 1)], anchors[:8]
    lengths = [penalty.radius] if isinstance(penalty, Ball) else _spread(x) * 2.0 ** np.arange(-20, 13)
    margins, values = [], task.f(x)[:, None]
    for distance in lengths:
        with np.errstate(all="ignore"):
            change = sum(task.f(x[:, None] + sign * distance * anchors) for sign in (1, -1)) / 2 - values
            best = np.nan_to_num(change - 1e-12 * np.abs(values), posinf=0.0).max(1)
            charge = penalty.charge(np.float64(distance) ** task.order)
        margins.append((best - charge).clip(0).mean() if penalty.is_cost else best.clip(0).mean() - charge)
    if max(margins) > 0:
        return float(lengths[int(np.argmax(margins))]), float(max(margins))
    distance = penalty.radius if isinstance(penalty, Ball) else _spread(x)
    return distance, float(penalty.charge(distance**task.order) or values.std() or 1.0)


def _spread(x: Array) -> float:
    return float(x.std(0).mean() or np.abs(x).mean() or 1.0)
