"""The attained side of a shift: from a field or from none, within the moment bounds if there are any.

Under such bounds a scenario splits. Its best kernel is a small linear programme over trial moves, which are refined in
rounds. By Winkler's theorem, n bounds need at most n + 1 points, which is what a basic solution has.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled
from rrisk.core.deadline import out_of_time
from rrisk.functions.budgets import Ball
from rrisk.problems.moves.multipliers import optimise
from rrisk.problems.moves.repair import Polishing, learned_solution
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.search import Search
from rrisk.problems.moves.task import Model, Moves, Multipliers, Responder, Solution, rays, unit
from rrisk.problems.shift.networks import Field, Portfolio
from rrisk.problems.shift.task import ShiftTask, best_scale

# The best moves (n, k, d) at multipliers that differ by scenario, and a bound on their net gain.
Oracle = Callable[[Array, Multipliers], tuple[Array, Array]]


def polisher(search: Search) -> Responder:
    """The search's moves, within the moment bounds."""
    task: Any = search.task
    if task.bounds:
        return lambda x, multipliers: bounded_model(task, x, multipliers, search.best)[0]
    return lambda x, multipliers: task.model(x, Moves.of(search.best(x, multipliers)))


def field_solution(task: ShiftTask, field: Field, polishing: Polishing | None) -> Solution:
    """With the repaired field among its models. Where only the field's multiple is free, the best one is taken."""
    is_scaled = task.field not in ("free", "saved")
    scale_of = partial(best_scale, task) if is_scaled else None
    solution, repair = learned_solution(task, field, None if is_scaled else polishing, scale_of)
    field = copy.deepcopy(field).cpu()
    field.absorb(repair, task)
    solution = replace(solution, models={task.name: field.saved()})
    if task.field in ("saved", "rescaled"):
        return replace(solution, extra={**solution.extra, "scale": repair.factor})
    if isinstance(field, Portfolio):
        return replace(solution, extra={}, tables={"portfolio": _holdings(field, task)})
    return solution


def first_portfolio(
    task: ShiftTask, instrument: str, strikes: tuple[float, ...] | None, quantiles: int = 64
) -> Portfolio:
    """The portfolio that makes the best move at each of its knots. By default the strikes are quantiles."""
    x = task.scenarios.typical
    chosen = strikes or np.unique(np.quantile(x, (np.arange(quantiles) + 0.5) / quantiles))
    portfolio = Portfolio(1, task.side, task.at, instrument, len(chosen))
    portfolio.strikes.copy_(torch.tensor(chosen, dtype=torch.float64))
    portfolio.length.fill_(task.length)
    knots = portfolio.knots()[:, None]
    knots = np.where(np.isfinite(task.values(knots))[:, None], knots, knots.clip(x.min(), x.max()))
    multipliers = optimise(replace(task, scenarios=task.scenarios.pilot(512)), polisher(Search(task)), 1e-2).multipliers
    portfolio.levels.data.copy_(torch.tensor(Search(task).best(knots, multipliers)[:, 0] / task.length))
    return portfolio


@torch.no_grad()
def _holdings(portfolio: Portfolio, task: ShiftTask) -> pd.DataFrame:
    """What to hold, and each instrument's price under the reference. With `keep_mean` the whole costs nothing."""
    scenarios = task.scenarios
    cash, quantities = portfolio.holdings()
    held = torch.cat([(portfolio.length * cash - portfolio.offset), portfolio.length * quantities]) * portfolio.frame[0]
    prices = sum(
        scenarios.weights[rows] @ portfolio.payoffs(torch.tensor(scenarios.x[rows])).numpy()
        for rows in chunks(len(scenarios.x), len(quantities))
    )
    return pd.DataFrame(
        {
            "instrument": ["cash"] + [portfolio.spec["instrument"]] * len(quantities),
            "strike": np.r_[np.nan, portfolio.strikes.numpy()],
            "quantity": held.numpy(),
            "price": np.r_[1.0, prices],
        }
    )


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


def folds(task: ShiftTask) -> bool:
    """Whether every bound can be folded into the multipliers, which makes the dual side sharp."""
    return task.dimension == 1 and all(bound.coordinate == 0 or bound.power == task.order for bound in task.bounds)


def bounded_model(
    task: ShiftTask,
    x: Array,
    multipliers: Multipliers,
    free: Callable[[Array, Multipliers], Array],
    oracle: Oracle | None = None,
) -> tuple[Model, Array, Array]:
    """A model that keeps to the bounds. `free` moves without them.

    With an `oracle`, also a bound on each scenario's net gain, and the bounds' dual variables that give it.
    """
    seeds = np.stack([free(x, multipliers._replace(cost=multipliers.cost * factor)) for factor in (1, 1 / 16, 1e-4)], 1)
    width = (len(task.bounds) + task.dimension) * 200
    parts = [_refine(task, x[rows], multipliers, seeds[rows], oracle) for rows in chunks(len(x), width)]
    moves, chances, ceilings, duals = map(np.concatenate, zip(*parts, strict=True))
    return task.model(x, Moves.of(moves, chances)), ceilings, duals


def _refine(
    task: ShiftTask, x: Array, multipliers: Multipliers, seeds: Array, oracle: Oracle | None, rounds: int = 18
) -> tuple[Array, Array, Array, Array]:
    rooms = np.array([bound.room for bound in task.bounds])
    rows = np.arange(len(x))[:, None]
    axes = rays(task.dimension, 0, most_axes=4)
    directions = np.broadcast_to(axes, (len(x), *axes.shape))
    if task.dimension > 1:
        directions = np.concatenate([directions, unit(seeds[:, 1:]), -unit(seeds[:, 1:])], 1)
    lines = (directions[:, :, None] * (task.length * np.geomspace(1e-3, 1e2, 16))[:, None]).reshape(
        len(x), -1, task.dimension
    )

    def columns(moves: Array) -> Array:
        """For each move: its net gain, its use of each bound, and the move itself."""
        uses = [bound.usage(moves @ task.frame.T) for bound in task.bounds]
        figures = np.stack([task.net_gains(x, moves, multipliers), *uses], -1)
        usable = np.isfinite(figures).all(-1, keepdims=True)
        return np.where(usable, np.concatenate([figures, moves], -1), 0.0)

    kept = columns(np.concatenate([np.zeros_like(x)[:, None], seeds, lines], 1))
    pool = kept
    ceilings = np.full(len(x), math.inf)
    best_duals = np.zeros((len(x), len(rooms)))
    sizes = np.abs(kept[:64, :, : 1 + len(rooms)]).reshape(-1, 1 + len(rooms)).T
    scales = np.array([task.size, *(np.median(size[size > 0]) if size.any() else 1.0 for size in sizes[1:])])
    for round_ in range(rounds):
        chosen, chances, duals = _simplex(pool, rooms, scales)
        support = pool[rows, chosen]
        moves = support[..., 1 + len(rooms) :]
        fresh = [np.zeros_like(moves[:, :1])]
        if oracle is not None:
            offered, gains = oracle(x, _folded(task, multipliers, duals))
            best_duals = np.where((gains + duals @ rooms < ceilings)[:, None], duals, best_duals)
            ceilings = np.minimum(ceilings, gains + duals @ rooms)
            if (ceilings - (chances * support[..., 0]).sum(1)).mean() <= 1e-7 * task.size or out_of_time():
                break
            fresh.append(offered.clip(-task.longest, task.longest))
        if oracle is None or not folds(task):
            steps = 0.4 * 0.6**round_ * np.linalg.norm(moves, axis=-1)[..., None, None] * directions[:, None]
            fresh.append((moves[:, :, None] + steps).reshape(len(x), -1, task.dimension))
        latest = columns(np.concatenate(fresh, 1))
        pool = np.concatenate([kept, support, latest], 1)
        kept = kept if oracle is None or not folds(task) else np.concatenate([kept, latest[:, 1:]], 1)
    # Rounding in the programme must not pass a bound: such a scenario stays.
    uses = chances[..., None] * support[..., 1 : 1 + len(rooms)]
    chances[(uses.sum(1) > rooms + 1e-9 * np.abs(uses).sum(1)).any(1)] = 0.0
    chances /= chances.sum(1, keepdims=True).clip(1)
    rest = (1 - chances.sum(1)).clip(0)
    chances = np.c_[chances, np.where(rest > 1e-14, rest, 0.0)]
    return np.pad(moves, ((0, 0), (0, 1), (0, 0))), chances, ceilings, best_duals


def _folded(task: ShiftTask, multipliers: Multipliers, duals: Array) -> Multipliers:
    """The multipliers with the bounds' dual variables in them. Those of other bounds are set to zero, in place."""
    cost, tilt = (np.array(part) for part in multipliers.for_rows(len(duals)))
    for bound, dual in zip(task.bounds, duals.T, strict=True):
        if bound.coordinate is not None:
            tilt += bound.sign * dual[:, None] * task.frame[0]
        elif bound.power == task.order and bound.sign > 0:
            cost += dual * task.frame[0, 0] ** task.order
        else:
            dual[:] = 0.0
    return Multipliers(cost, tilt)


@compiled
def _simplex(columns: Array, rooms: Array, scales: Array) -> tuple[np.ndarray, Array, Array]:
    """Maximise the gain over chances that sum to at most one. Returns the basis, its chances and the dual variables."""
    count = len(columns)
    width = columns.shape[1]
    height = len(scales)
    chosen = np.zeros((count, height), np.int64)
    chances = np.zeros((count, height))
    duals = np.zeros((count, height - 1))
    table = np.zeros((height + 1, width + height + 1))
    for row in range(count):
        # Row 0 holds the gains, and the last row says that the chances sum to at most one.
        table[:] = 0.0
        for i in range(height):
            for j in range(width):
                table[i, j] = columns[row, j, i] / scales[i]
            table[i + 1, width + i] = 1.0
        for i in range(1, height):
            table[i, -1] = rooms[i - 1] / scales[i]
        table[height, :width] = table[height, -1] = 1.0
        basis = np.arange(width, width + height)
        for _ in range(30 * height):
            entering = np.argmax(table[0, :-1])
            leaving = 0
            least = math.inf
            for i in range(1, height + 1):
                if table[i, entering] > 1e-9 and max(table[i, -1], 0.0) / table[i, entering] < least:
                    leaving = i
                    least = max(table[i, -1], 0.0) / table[i, entering]
            if table[0, entering] <= 1e-10 or leaving == 0:
                break
            pivot = table[leaving, entering]
            for j in range(table.shape[1]):
                table[leaving, j] /= pivot
            for i in range(height + 1):
                factor = table[i, entering] if i != leaving else 0.0
                for j in range(table.shape[1]):
                    table[i, j] -= factor * table[leaving, j]
            basis[leaving - 1] = entering
        for i in range(height):
            if basis[i] < width:
                chosen[row, i] = basis[i]
                chances[row, i] = max(table[i + 1, -1], 0.0)
            if i:
                duals[row, i - 1] = max(-table[0, width + i - 1], 0.0) * scales[0] / scales[i]
    return chosen, chances, duals
