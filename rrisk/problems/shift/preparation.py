"""From a problem to its tasks: the scenarios, the norm, the rough sizes, and whether the answer is finite."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array, sides
from rrisk.core.errors import InputError
from rrisk.distributions.markets import BrownianPaths
from rrisk.functions.noise import WithNoise
from rrisk.functions.penalties import Ball, PowerPenalty
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.growth import outgrows
from rrisk.wasserstein.problem import affordable_scenarios
from rrisk.wasserstein.scenarios import Scenarios
from rrisk.wasserstein.sizes import with_sizes
from rrisk.wasserstein.task import rays, unit


def tasks_of(problem: Shift, seed: int) -> list[ShiftTask]:
    """One task for each side and penalty, all on the same scenarios."""
    dimension = problem.reference.dimension
    models = 12 + (dimension + 2) * 5 * problem.keep_mean + 4 * len(problem.penalties())
    copies = min(models, 100) * (1 + len(problem.moments))
    scenarios = affordable_scenarios(problem, seed, dimension, 2**14 if dimension <= 32 else 2**12, copies)
    frame = _frame(problem, scenarios)
    payoff = problem.checked_payoff(dimension)
    if problem.noise is not None:
        payoff = WithNoise(payoff, problem.noise)
        scenarios = replace(scenarios, x=np.pad(scenarios.x, ((0, 0), (0, 1))))
        frame = frame[0, 0] * np.diag([1, problem.noise_weight**-0.5])
    return [
        _examined(
            ShiftTask(
                payoff=payoff,
                side=side,
                at=at,
                penalty=penalty,
                scenarios=scenarios,
                keep_mean=problem.keep_mean,
                frame=frame,
                bounds=problem.moments,
                noisy=problem.noise is not None,
            )
        )
        for side in sides(problem.side)
        for at, penalty in problem.penalties()
    ]


def _frame(problem: Shift, scenarios: Scenarios) -> Array:
    """The matrix that turns a move of Euclidean length 1 into one of length 1 in the problem's norm."""
    x = scenarios.x
    if problem.norm == "cameron_martin" and isinstance(problem.reference, BrownianPaths):
        return problem.reference.step_std * np.tri(x.shape[1])
    if problem.norm == "euclidean":
        return np.eye(x.shape[1])
    if (constant := np.ptp(x, axis=0) == 0).any():
        name = problem.reference.names[int(constant.argmax())]
        raise InputError(f"{name} is constant, so it cannot be standardised. Drop it, or use norm=euclidean.")
    return np.diag(np.sqrt(scenarios.weights @ (x - scenarios.weights @ x) ** 2))


def _examined(task: ShiftTask) -> ShiftTask:
    task = with_sizes(task, _probed_gains, nearby=bool(task.bounds) or task.order == 1)
    if task.is_still or _held_by_moments(task) or not (outgrows(task, task.penalty) or _keeps_pace(task)):
        return task
    if task.bounds:
        raise InputError(
            "The payoff outgrows the penalty, and whether these moments hold it back cannot be told. Bound the "
            "square of the move, raise order or weight, or cap the payoff."
        )
    return replace(task, unbounded=True)


def _probed_gains(task: ShiftTask, x: Array, radii: Array) -> Array:
    """The best of a few rays, and of the way uphill."""
    shared = (radii[:, None, None] * rays(task.dimension, 1, most_axes=2)).reshape(-1, task.dimension)
    uphill = unit(task.slopes(x, np.zeros_like(x))[1])[:, None] * radii[:, None]
    return np.maximum(task.gains(x, shared).reshape(len(x), len(radii), -1).max(2), task.gains(x, uphill))


def _held_by_moments(task: ShiftTask) -> bool:
    """Whether a bound on a power of the move leaves no room for the payoff's growth."""
    powers = [bound.power for bound in task.bounds if bound.power is not None and bound.sign > 0]
    if not powers:
        return False
    ball = Ball(max(powers), 1.0)
    return not outgrows(replace(task, penalty=ball), ball)


def _keeps_pace(task: ShiftTask) -> bool:
    """A payoff that grows exactly as fast as the cost still gains by its terms of lower order."""
    cheaper = PowerPenalty(task.order, task.multiplier * (1 - 1e-6), task.order)
    return task.penalty.is_cost and task.length > 1e9 * task.spread and outgrows(task, cheaper)
