"""Improve each scenario's move on its own, with nothing but the payoff's values and gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball
from rrisk.problems.shift.moments import bounded_model
from rrisk.problems.shift.task import ShiftTask
from rrisk.search import climbing
from rrisk.search.planning import Search
from rrisk.wasserstein.searching import SitesOf, on_device
from rrisk.wasserstein.task import Model, Moves, Multipliers, Responder, unit


def polisher(
    task: ShiftTask, search: Search | None = None, propose: Callable[[Tensor], Tensor] | None = None
) -> Responder:
    """The search's moves, within the moment bounds. `propose` maps points to first moves, both in the moves' units."""
    searching = search or Search()
    sites_of = SitesOf(task)

    def free(x: Array, multipliers: Multipliers) -> Array:
        return searching.best(sites_of(x, multipliers), propose).cpu().numpy()

    def respond(x: Array, multipliers: Multipliers) -> Model:
        if task.bounds:
            return bounded_model(task, x, multipliers, free)[0]
        return task.model(x, Moves.of(free(x, multipliers)))

    return respond


def polish(task: ShiftTask, x: Array, multipliers: Multipliers) -> Array:
    """The best move that a new search finds for each scenario."""
    return Search().best(SitesOf(task)(x, multipliers)).cpu().numpy()


def ascend(task: ShiftTask, x: Array, moves: Array, multipliers: Multipliers, first_step: float = 0.3) -> Array:
    """Climb from each move to a local maximum of its net gain. The first step is a share of the move's length."""
    return climbing.ascend(SitesOf(task)(x, multipliers), on_device(moves), first_step=first_step).cpu().numpy()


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
