"""From a shift field, trained or saved, to an admissible model of one task."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from rrisk.core.checks import Array
from rrisk.problems.shift.networks import Field, Portfolio
from rrisk.problems.shift.refine import polish, polisher
from rrisk.problems.shift.sensitivity import best_scale
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.multipliers import optimise, unpolished
from rrisk.wasserstein.scenarios import Scenarios, chunks
from rrisk.wasserstein.task import Moves, Solution

TOLERANCE = 1e-4  # of the margin, in the search for the multipliers
STRIKES = 64


def field_solution(task: ShiftTask, field: Field, *, polished: bool, rescaled: bool = False) -> tuple[Solution, Field]:
    """The solution, and the admissible copy of the field that it comes from.

    The copy is centred if the mean is kept, then shrunk into the ball or `rescaled` to its best.
    """
    x = task.scenarios.x
    weights = task.scenarios.weights
    moves = _moves(task, field, x)
    mean = weights @ moves * task.keep_mean
    moves = moves - mean
    factor = best_scale(task, moves) if rescaled else task.shrinkage(float(weights @ task.moments(moves)))
    field = copy.deepcopy(field)
    field.adjust(mean @ task.frame.T, factor)
    alone = task.model(x, Moves.of(factor * moves))
    if polished:
        solution = optimise(
            task, polisher(task, None, lambda z: torch.tensor(_moves(task, field, z.numpy() @ task.frame.T))), TOLERANCE
        )
    else:
        solution = unpolished(task, alone, lambda x, _: task.model(x, Moves.of(_moves(task, field, x))))
    return replace(solution, extra={"network_margin": task.sign * task.margin(alone), "scale": factor}), field


def first_portfolio(task: ShiftTask, instrument: str, strikes: tuple[float, ...] | None) -> Portfolio:
    """The portfolio that makes the best move at each of its knots. By default the strikes are quantiles."""
    x = task.scenarios.typical
    chosen = strikes or np.unique(np.quantile(x, (np.arange(STRIKES) + 0.5) / STRIKES))
    portfolio = Portfolio(1, task.side, task.at, instrument, len(chosen))
    portfolio.strikes.copy_(torch.tensor(chosen, dtype=torch.float64))
    portfolio.length.fill_(task.length)
    knots = portfolio.knots()[:, None]
    knots = np.where(np.isfinite(task.values(knots))[:, None], knots, knots.clip(x.min(), x.max()))
    multipliers = optimise(replace(task, scenarios=task.scenarios.pilot(512)), polisher(task), 1e-2).multipliers
    portfolio.levels.data.copy_(torch.tensor(polish(task, knots, multipliers)[:, 0] / task.length))
    return portfolio


def portfolio_solution(task: ShiftTask, *portfolios: Portfolio) -> tuple[Solution, Field]:
    """The best of the portfolios, with its holdings."""
    candidates = [field_solution(task, portfolio, polished=False, rescaled=True) for portfolio in portfolios]
    solution, best = max(candidates, key=lambda candidate: task.margin(candidate[0].model))
    assert isinstance(best, Portfolio)
    return replace(solution, extra={}, tables={"portfolio": _holdings(best, task.scenarios)}), best


@torch.no_grad()
def _holdings(portfolio: Portfolio, scenarios: Scenarios) -> pd.DataFrame:
    """What to hold, and each instrument's price under the reference. With `keep_mean` the whole costs nothing."""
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


@torch.no_grad()
def _moves(task: ShiftTask, field: Field, x: Array) -> Array:
    parts = [field(torch.tensor(x[rows])).numpy() for rows in chunks(len(x), 64 + task.dimension)]
    return task.whitened(np.concatenate(parts))
