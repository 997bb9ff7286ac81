"""The published route for a few atoms: a quasi-Newton search over all their moves at once, starting from none."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from rrisk.core.checks import Array
from rrisk.functions.transport_penalties import Ball
from rrisk.problems.shift.task import Task, unit


def published_moves(task: Task, x: Array, weights: Array) -> Array:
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
        return task.penalty.charge(moment(flat)) - weights @ values, rate * moment_slope(flat) - pulled_back(slopes)

    if not isinstance(task.penalty, Ball):
        return moves_of(minimize(loss, np.zeros(x.size), jac=True, method="BFGS").x)
    budget = task.penalty.budget()
    within = {"type": "ineq", "fun": lambda flat: budget - moment(flat), "jac": lambda flat: -moment_slope(flat)}
    return moves_of(minimize(loss, np.zeros(x.size), jac=True, method="SLSQP", constraints=within).x)
