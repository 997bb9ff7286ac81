"""Small uncertainty: the margin to first order, and the best multiple of one field, such as the steepest ascent.

Nendel and Sgarabottolo (2024), Theorems 2.5 and 2.8, and section 4.4.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize

from rrisk.core.checks import Array
from rrisk.problems.shift.task import Task, rays, unit
from rrisk.wasserstein.line_search import best_distance
from rrisk.wasserstein.scenarios import Scenarios, chunks

KINK_STEP = 1e-9  # times the spread


def first_order_figures(task: Task, scenarios: Scenarios) -> dict[str, float | None]:
    """`sensitivity` is the gain for each unit of distance. None where the theorems do not apply."""
    figures: dict[str, float | None] = dict.fromkeys(("sensitivity", "first_order_margin", "gradient_margin"))
    jumps = task.payoff.profile(task.dimension) is not None and task.lipschitz() is None
    if task.order == 1 or task.bounds or jumps:
        return figures
    x, weights = scenarios.x, scenarios.weights
    rate, field = steepest_ascent(task, scenarios)
    if rate == 0 and task.lipschitz() is None:  # A step function has no slope, and yet gains by its jumps.
        return figures
    moves = field * best_scale(task, *_pilot(field, scenarios), whole=float(weights @ task.moments(field)))
    return {
        "sensitivity": rate,
        "first_order_margin": task.sign * task.penalty.best_move(rate)[1],
        "gradient_margin": task.sign * max(task.margin(task.model(x, moves), weights), 0.0),
    }


def steepest_ascent(task: Task, scenarios: Scenarios) -> tuple[float, Array]:
    """The L_q norm of the payoff's slope, and the field of moves that gains at that rate."""
    x, weights, conjugate = scenarios.x, scenarios.weights, task.order / (task.order - 1)
    slopes = np.concatenate([_slopes(task, x[rows], not scenarios.batches) for rows in chunks(len(x), 4 * x.shape[1])])
    steepest = np.linalg.norm(slopes, axis=1).max()
    if steepest == 0:
        return 0.0, slopes
    slopes /= steepest

    def power_and_field(centre: Array) -> tuple[float, Array]:
        lengths = np.linalg.norm(slopes - centre, axis=1)
        return float(weights @ lengths**conjugate), unit(slopes - centre) * lengths[:, None] ** (conjugate - 1)

    centre = weights @ slopes * task.keep_mean
    if task.keep_mean and task.order != 2:  # The mean's multiplier is then the slope's centre in L_q.
        centre = minimize(lambda centre: power_and_field(centre)[0] ** (1 / conjugate), centre).x
    power, field = power_and_field(centre)
    return float(steepest * power ** (1 / conjugate)), field - weights @ field * task.keep_mean


def best_scale(task: Task, x: Array, weights: Array, field: Array, whole: float | None = None) -> float:
    """The best multiple of `field`. If `x` is only a part of the scenarios, `whole` is the moment over all."""
    distance = (float(weights @ task.moments(field)) if whole is None else whole) ** (1 / task.order)
    if not 0 < distance < math.inf:
        return 0.0
    start, steps = task.values(x), field @ task.frame.T / distance

    def gain(length: float) -> float:
        return float(weights @ (task.values(x + length * steps) - start))

    return best_distance(gain, task.penalty, task.length) / distance


def _pilot(field: Array, scenarios: Scenarios) -> tuple[Array, Array, Array]:
    rows, weights = scenarios.pilot_rows()
    return scenarios.x[rows], weights, field[rows]


def _slopes(task: Task, x: Array, kinks_matter: bool) -> Array:
    """The gradient; at an atom on a kink, the steepest of the one-sided slopes."""
    slopes = task.slopes(x, np.zeros_like(x))[1]
    if not kinks_matter and not hasattr(task.payoff, "noise"):
        return slopes
    step = KINK_STEP * max(task.spread, float(np.abs(task.whitened(x)).mean()))
    nudges = step * rays(task.dimension, 0, most_axes=2)
    on_kink = np.zeros(len(x), dtype=bool)
    sides = [task.slopes(x, np.tile(nudge, (len(x), 1)))[1] for nudge in nudges]
    for side in sides:
        on_kink |= np.linalg.norm(side - slopes, axis=1) > 1e-3 * np.linalg.norm(side + slopes, axis=1)
    if on_kink.any():
        directions = unit(np.stack([side[on_kink] for side in [slopes, *sides]], 1))
        rises = task.gains(x[on_kink], 100 * step * directions) / (100 * step)
        slopes[on_kink] = directions[np.arange(len(rises)), rises.argmax(1)] * rises.max(1).clip(0)[:, None]
    return slopes
