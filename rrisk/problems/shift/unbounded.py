"""Evidence from a solver's own model that the supremum is infinite, where the look along rays found none."""

from __future__ import annotations

import math

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.problems.shift.refine import ascend, polish
from rrisk.problems.shift.task import Model, Task
from rrisk.wasserstein.growth import rises_towards
from rrisk.wasserstein.scenarios import Scenarios

SUSPECTS = 8


def runs_away(task: Task, scenarios: Scenarios, model: Model) -> bool:
    margin = task.margin(model, scenarios.weights)
    if margin == math.inf:
        return True
    if task.bounds:
        return False
    return _escapes(task, scenarios, model, margin) or _sits_on_a_pole(task, scenarios.x, model)


def _escapes(task: Task, scenarios: Scenarios, model: Model, margin: float) -> bool:
    """Whether the moves are about as long as the search allows, and far longer ones would pay far more."""
    if not task.penalty.is_cost or (task.payoff.growth is not None and task.payoff.growth < task.order):
        return False
    if margin <= 0 or (scenarios.weights @ model.moment) ** (1 / task.order) < 1e-3 * task.longest:
        return False
    return task.margin(task.model(scenarios.x, 1e3 * model.moves, model.chances), scenarios.weights) > 100 * margin


def _sits_on_a_pole(task: Task, x: Array, model: Model) -> bool:
    """Whether the payoff rises without limit next to where the highest scenarios end. A stated growth rules it out."""
    if task.payoff.growth is not None:
        return False
    rows = np.argsort(model.change)[-SUSPECTS:]
    x, tried = x[rows], model.moves[rows]
    moves = tried[np.arange(len(x)), task.gains(x, tried).argmax(1)]
    if not task.penalty.is_cost:  # The search for the multiplier drops a model whose gain is out of all scale.
        x, moves = np.r_[x, x], np.r_[moves, polish(task, x, task.first_prices)]
    moves = ascend(task, x, moves, task.first_prices, first_step=1e-3)
    origin, starts = torch.zeros((), dtype=torch.float64), torch.from_numpy(task.whitened(x))
    return rises_towards(lambda z: task.signed(origin, z), starts, starts + torch.from_numpy(moves))
