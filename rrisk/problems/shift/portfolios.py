"""A shift of one coordinate as a portfolio of calls or digitals (Nendel and Sgarabottolo, 2024, section 4.5)."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from rrisk.core.checks import Array
from rrisk.problems.shift.networks import Portfolio
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.refine import polish
from rrisk.problems.shift.task import Prices, Task
from rrisk.wasserstein.scenarios import Scenarios, chunks

STRIKES = 64


def first_portfolio(problem: Shift, side: str, at: dict[str, float], task: Task, x: Array, prices: Prices) -> Portfolio:
    """The portfolio that makes the best move at each of its knots. By default the strikes are quantiles of `x`."""
    strikes = problem.strikes or np.unique(np.quantile(x, (np.arange(STRIKES) + 0.5) / STRIKES))
    portfolio = Portfolio(1, side, at, problem.field.removesuffix("s"), len(strikes))
    portfolio.strikes.copy_(torch.tensor(strikes, dtype=torch.float64))
    portfolio.length.fill_(task.length)
    knots = portfolio.knots()[:, None]
    knots = np.where(np.isfinite(task.values(knots))[:, None], knots, knots.clip(x.min(), x.max()))
    portfolio.levels.data.copy_(torch.tensor(polish(task, knots, prices)[:, 0] / task.length))
    return portfolio


@torch.no_grad()
def holdings_table(portfolio: Portfolio, scenarios: Scenarios) -> pd.DataFrame:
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
