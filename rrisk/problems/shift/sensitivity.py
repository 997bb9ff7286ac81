"""Small uncertainty: the margin to first order, and the best multiple of one field, such as the steepest ascent.

Nendel and Sgarabottolo (2024), Theorems 2.5 and 2.8, and section 4.4.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize

from rrisk.core.checks import Array
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.sizes import best_distance
from rrisk.wasserstein.task import Moves, rays, unit

KINK_STEP = 1e-9  # times the spread


def first_order_figures(task: ShiftTask) -> dict[str, float | None]:
    """`sensitivity` is the gain for each unit of distance. None where the theorems do not apply."""
    figures: dict[str, float | None] = dict.fromkeys(("sensitivity", "first_order_margin", "gradient_margin"))
    jumps = task.payoff.profile(task.dimension) is not None and task.lipschitz() is None
    if task.order == 1 or task.bounds or jumps:
        return figures
    rate, field = steepest_ascent(task)
    if rate == 0 and task.lipschitz() is None:  # A step function has no slope, and yet gains by its jumps.
        return figures
    along = task.model(task.scenarios.x, Moves.of(field * best_scale(task, field, roughly=True)))
    return {
        "sensitivity": rate,
        "first_order_margin": task.sign * task.penalty.best_move(rate)[1],
        "gradient_margin": task.sign * max(task.margin(along), 0.0),
    }


def steepest_ascent(task: ShiftTask) -> tuple[float, Array]:
    """The L_q norm of the payoff's slope, and the field of moves that gains at that rate."""
    x = task.scenarios.x
    weights = task.scenarios.weights
    conjugate = task.order / (task.order - 1)
    slopes = np.concatenate([_slopes(task, x[rows]) for rows in chunks(len(x), 4 * task.dimension)])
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


def best_scale(task: ShiftTask, field: Array, roughly: bool = False) -> float:
    """The best multiple of `field`, which has a move for each scenario. If `roughly`, a few of them decide."""
    distance = float(task.scenarios.weights @ task.moments(field)) ** (1 / task.order)
    if not 0 < distance < math.inf:
        return 0.0
    few = task.scenarios.pilot() if roughly else task.scenarios.pilot(len(field))
    start = task.values(few.x)
    steps = field[few.source] / distance

    def gain(length: float) -> float:
        return float(few.weights @ (task.values(task.ends(few.x, length * steps)) - start))

    return best_distance(gain, task.penalty, task.length) / distance


def _slopes(task: ShiftTask, x: Array) -> Array:
    """The gradient; at an atom on a kink, the steepest of the one-sided slopes."""
    slopes = task.slopes(x, np.zeros_like(x))[1]
    if task.scenarios.drawn and not task.noisy:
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
