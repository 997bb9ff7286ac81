"""From a shift field, trained or saved, to an admissible model of one task."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.shift.certificate import Route
from rrisk.problems.shift.networks import Field, Portfolio
from rrisk.problems.shift.refine import polish, polisher
from rrisk.problems.shift.sensitivity import best_scale
from rrisk.problems.shift.task import ShiftTask
from rrisk.search.planning import Search
from rrisk.training.ranks import work_device
from rrisk.wasserstein.multipliers import no_worse_than, optimise, unpolished
from rrisk.wasserstein.proposals import Proposal, fitted
from rrisk.wasserstein.scenarios import Scenarios, chunks
from rrisk.wasserstein.shortcut import kept_unpolished
from rrisk.wasserstein.task import Model, Moves, Multipliers, Solution

TOLERANCE = 1e-4  # of the margin, in the search for the multipliers
STRIKES = 64


def field_solution(
    task: ShiftTask, field: Field, search: Search | None, near: Multipliers | None = None, *, rescaled: bool = False
) -> tuple[Solution, Field]:
    """The solution, polished if there is a `search`, and the admissible copy of the field that it comes from.

    The copy is centred if the mean is kept, then fitted into the ball or `rescaled` to its best.
    """
    field = copy.deepcopy(field).to(work_device())
    proposal = proposal_of(task, field, task.scenarios.x)
    fit, alone = fitted(task, proposal)
    if rescaled:
        fit = fit._replace(factor=best_scale(task, fit._replace(factor=1.0).moves(proposal)[:, 0]))
        alone = task.model(task.scenarios.x, Moves.of(fit.moves(proposal)[:, 0]))
    del proposal
    field.adjust(fit.threshold, np.broadcast_to(fit.mean, task.dimension) @ task.frame.T, fit.factor)

    conversion = _conversion(task, field)

    @torch.no_grad()
    def propose(z: Tensor) -> Tensor:
        return field.offer(task.framed(z))[0] @ conversion

    @torch.no_grad()
    def respond(x: Array, _: Multipliers) -> Model:
        return task.model(x, Moves.of(task.whitened(field(torch.tensor(x, device=field.frame.device)).cpu().numpy())))

    if search is None:
        solution = unpolished(task, alone, respond)
    elif not _needs_polishing(task) and (
        kept := kept_unpolished(task, alone, partial(polisher, task, propose=propose), search, near)
    ):
        solution = replace(kept, respond=respond)
    else:
        solution = optimise(task, polisher(task, search, propose), max(TOLERANCE, search.negligible / 10), near)
        if not task.bounds:
            solution = no_worse_than(task, solution, alone)
    extra = {"network_margin": task.sign * task.margin(alone), "scale": fit.factor}
    return replace(solution, extra=extra), copy.deepcopy(field).cpu()


def proposal_of(task: ShiftTask, field: Field, x: Array) -> Proposal:
    conversion = _conversion(task, field)

    def offer(x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        moves, odds = field.offer(x)
        return (moves @ conversion)[:, None], torch.ones_like(x[:, :1]), odds

    return Proposal.of(offer, x, field.frame.device)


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
    candidates = [field_solution(task, portfolio, None, rescaled=True) for portfolio in portfolios]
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


def _needs_polishing(task: ShiftTask) -> bool:
    """A field knows no moment bounds. And beside a close dual side, the last per cent decides the bracket's width."""
    return bool(task.bounds) or Route(task).exists or task.payoff.curvature() is not None


def _conversion(task: ShiftTask, field: Field) -> Tensor:
    """From the units of the field's norm to those of the task's, which differ on a new standardised reference."""
    return field.frame.T @ field.frame.new_tensor(np.linalg.inv(task.frame).T)
