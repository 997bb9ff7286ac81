"""From a problem to its scenarios and tasks: the norm, the rough sizes, and whether the answer is finite."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.distributions.markets import Atoms
from rrisk.functions.noise import WithNoise
from rrisk.functions.payoffs import Payoff
from rrisk.functions.transport_penalties import Ball, Penalty, PowerPenalty
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.task import Task, rays, unit
from rrisk.wasserstein.growth import outgrows
from rrisk.wasserstein.scenarios import Scenarios, draw_scenarios

PROBED_ROWS = 128
RADII = np.geomspace(1e-9, 1e12, 64)  # times the spread of the scenarios


def moved_payoff(problem: Shift) -> Payoff:
    """The payoff as a function of what is moved: the scenario, and the scale of the noise if there is one."""
    return problem.payoff if problem.noise is None else WithNoise(problem.payoff, problem.noise)


def padded(problem: Shift, x: Array) -> Array:
    return x if problem.noise is None else np.c_[x, np.zeros(len(x))]


def scenarios_of(problem: Shift, seed: int) -> Scenarios:
    reference, dimension = problem.reference, problem.reference.dimension

    def finite_values(x: Array) -> Array:
        values = problem.payoff.values(x)
        if not np.isfinite(values).all():
            where = np.array2string(x[~np.isfinite(values)][0], threshold=6)
            raise InputError(f"The payoff is not finite at the scenario {where}. Define it wherever the reference is.")
        return values

    samples = problem.samples or (2**14 if dimension <= 32 else 2**12)
    rows = len(reference.values) if isinstance(reference, Atoms) else samples
    models = 12 + (dimension + 2) * 5 * problem.keep_mean + 4 * len(problem.penalties())
    require_memory(
        8.0 * rows * (dimension + 3) * min(models, 100) * (1 + len(problem.moments)),
        f"Moving {rows:,} scenarios of {dimension} coordinate(s)",
        "Lower samples, use fewer rows, or give fewer values of h.",
    )
    drawn = draw_scenarios(reference, finite_values, samples, seed)
    return replace(drawn, x=padded(problem, drawn.x))


def frame_of(problem: Shift, scenarios: Scenarios) -> Array:
    """The matrix that turns a move of Euclidean length 1 into one of length 1 in the problem's norm."""
    dimension = problem.reference.dimension
    frame = np.eye(dimension)
    if problem.norm == "cameron_martin":
        frame = problem.reference.step_std * np.tri(dimension)
    elif problem.norm == "standardised":
        x = scenarios.x[:, :dimension]
        if (constant := np.ptp(x, axis=0) == 0).any():
            name = problem.reference.names[int(constant.argmax())]
            raise InputError(f"{name} is constant, so it cannot be standardised. Drop it, or use norm=euclidean.")
        frame = np.diag(np.sqrt(scenarios.weights @ (x - scenarios.weights @ x) ** 2))
    return frame if problem.noise is None else frame[0, 0] * np.diag([1, problem.noise_weight**-0.5])


def task_of(problem: Shift, side: str, penalty: Penalty, scenarios: Scenarios, frame: Array) -> Task | None:
    """The task with its rough sizes, or None if its supremum is infinite."""
    task = Task(moved_payoff(problem), 1 if side == "worst" else -1, frame, penalty, problem.keep_mean, problem.moments)
    points = task.whitened(scenarios.x)
    spread = float((points.std(0).mean() if np.ptp(points, axis=0).any() else np.abs(points).mean()) or 1.0)
    task = replace(task, spread=spread, length=spread)
    if penalty == Ball(penalty.order, 0.0):
        return task
    task = _with_sizes(task, scenarios)
    if _held_by_moments(task) or not _is_unbounded(task, points):
        return task
    if task.bounds:
        raise InputError(
            "The payoff outgrows the penalty, and whether these moments hold it back cannot be told. Bound the "
            "square of the move, raise order or weight, or cap the payoff."
        )
    return None


def _with_sizes(task: Task, scenarios: Scenarios) -> Task:
    """Solve a coarse copy of the problem, in which a few scenarios move along a few rays."""
    x, weights = scenarios.pilot()
    if len(x) > PROBED_ROWS:
        rows = np.random.default_rng(0).choice(len(x), PROBED_ROWS, p=weights)
        x, weights = x[rows], np.full(PROBED_ROWS, 1 / PROBED_ROWS)
    radii, penalty = task.spread * RADII, task.penalty
    if task.bounds or task.order == 1:  # Here the best move may be at any distance, which says nothing about sizes.
        radii = radii[radii <= 30 * max(task.spread, getattr(penalty, "radius", 0.0))]
    shared = (radii[:, None, None] * rays(task.dimension, 1, most_axes=2)).reshape(-1, task.dimension)
    uphill = unit(task.slopes(x, np.zeros_like(x))[1])[:, None] * radii[:, None]
    gains = np.maximum(task.gains(x, shared).reshape(len(x), len(radii), -1).max(2), task.gains(x, uphill))
    typical = float(np.std(task.values(x)) or np.abs(task.values(x)).max() or 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = (1 + 1e-12) * radii**task.order
        rates = (gains.max(0) / moments)[np.isfinite(gains.max(0)) & (gains.max(0) > 0) & (moments > 0)]
        if penalty.is_cost:
            costs = np.array([getattr(penalty, "weight")])  # noqa: B009
        else:
            rates = rates[rates > 0] if rates.any() else np.array([typical / task.spread**task.order])
            costs = np.geomspace(rates.min() / 1e3, rates.max() * 1e3, 400)
        best = np.array([np.nan_to_num(gains - cost * moments, nan=0.0).max(1).clip(0) @ weights for cost in costs])
        duals = best + [penalty.conjugate(cost) for cost in costs]
        # In a ball with room to spare the best multiplier is zero, which is no place to start from.
        chosen = int(np.flatnonzero(duals <= 1.02 * duals.min())[-1])
        cost, size = float(costs[chosen]), float(duals[chosen])
        net = np.nan_to_num(gains - cost * moments, nan=0.0)
    if not 0 < best[chosen] < math.inf:
        length = max(task.spread, getattr(penalty, "radius", 0.0))
        cost = cost if penalty.is_cost or rates.size > 1 else typical / length**task.order
        length = min(length, (typical / cost) ** (1 / task.order))
        if penalty.is_cost or rates.size == 1 or not 0 < size < math.inf:
            return replace(task, length=length, size=typical, cost=cost)
        # Only a part of a scenario moves, and goes as far as it takes to gain at a good rate.
        far = radii[(gains.max(0) / moments >= rates.max() / 2).argmax()]
        return replace(task, length=max(length, float(far)), size=size, cost=cost)
    shares = weights * (net.max(1) / net.max()).clip(0)
    length = float(np.exp(np.average(np.log(radii[net.argmax(1)]), weights=shares)))
    return replace(task, length=length, size=size, cost=cost)


def _held_by_moments(task: Task) -> bool:
    """Whether a bound on a power of the move leaves no room for the payoff's growth."""
    powers = [bound.power for bound in task.bounds if bound.power is not None and bound.sign > 0]
    if not powers:
        return False
    return not _outgrows(replace(task, penalty=Ball(max(powers), 1.0)), np.zeros((1, task.dimension)) + task.spread)


def _is_unbounded(task: Task, points: Array) -> bool:
    if _outgrows(task, points):
        return True
    # A payoff that grows exactly as fast as the cost still gains by its terms of lower order.
    keeps_pace = task.payoff.growth is None or task.payoff.growth >= task.order
    return keeps_pace and task.penalty.is_cost and task.length > 1e9 * task.spread and _keeps_pace(task, points)


def _keeps_pace(task: Task, points: Array) -> bool:
    cheaper = PowerPenalty(task.order, task.cost * (1 - 1e-6), task.order)
    return _outgrows(replace(task, penalty=cheaper), points)


def _outgrows(task: Task, points: Array) -> bool:
    centre = torch.from_numpy(points.mean(0))

    def payoff(z: Tensor) -> Tensor:
        there = task.signed(z.new_zeros(()), z)
        if task.keep_mean and task.order == 1:  # A long move must be balanced by one as costly the other way.
            return (there + task.signed(z.new_zeros(()), 2 * centre - z)) / 2
        return there

    return outgrows(payoff, task.payoff.growth, task.penalty, points)
