"""From what a network proposes to an admissible model, by a few numbers that all scenarios share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball
from rrisk.search.sites import rows_for
from rrisk.training.ranks import split_rows
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Model, Moves, Task


class Proposal(NamedTuple):
    """`moves` (n, k, d) with `chances` (n, k). A network that may stay gives the log of its `odds` of moving."""

    moves: Array
    chances: Array
    odds: Array | None = None

    @classmethod
    def of(cls, offer: Callable[[Tensor], Sequence[Tensor | None]], x: Array, device: torch.device) -> Proposal:
        """From a network's `offer` of these three, in blocks that are shared among the ranks."""

        @torch.no_grad()
        def offered(x: Array) -> tuple[Array, ...]:
            whole: list[Array] = []
            size = rows_for(x.shape[1] + 16)
            for start in range(0, len(x), size):
                block = offer(torch.tensor(x[start : start + size], device=device))
                parts = [part.cpu().numpy() for part in block if part is not None]
                whole = whole or [np.empty((len(x), *part.shape[1:]), part.dtype) for part in parts]
                for array, part in zip(whole, parts, strict=True):
                    array[start : start + size] = part
            return tuple(whole)

        return cls(*split_rows(offered, x))

    def rows(self, index: np.ndarray) -> Proposal:
        return Proposal(self.moves[index], self.chances[index], None if self.odds is None else self.odds[index])


class Fit(NamedTuple):
    """Scenarios whose odds pass the `threshold` move. Then `mean` is taken off all moves, and they grow by `factor`."""

    threshold: float = 0.0
    mean: Array | float = 0.0
    factor: float = 1.0

    def is_moving(self, proposal: Proposal) -> np.ndarray:
        return np.ones(len(proposal.moves), bool) if proposal.odds is None else proposal.odds > self.threshold

    def moves(self, proposal: Proposal) -> Array:
        moves = proposal.moves * (self.factor * self.is_moving(proposal))[:, None, None]
        moves -= self.factor * self.mean
        return moves


def fitted(task: Task, proposal: Proposal) -> tuple[Fit, Model]:
    """The better way to meet a radius: to change the length of the moves, or the number of scenarios that make them."""
    weights = task.scenarios.weights
    moments = _moments(task, proposal.moves, proposal.chances)
    fits = [_admissible(task, proposal, moments, 0.0, stretch=proposal.odds is not None and not task.nonnegative)]
    if proposal.odds is not None and isinstance(task.penalty, Ball):
        order = np.argsort(-proposal.odds)
        movers = int(np.searchsorted(np.cumsum((weights * moments)[order]), task.penalty.budget()))
        lowest = proposal.odds[order[movers]] if movers < len(order) else proposal.odds.min() - 1
        fits.append(_admissible(task, proposal, moments, float(lowest), stretch=False))
    figures = [_change_and_moment(task, proposal, fit) for fit in fits]
    margins = [weights @ change - task.penalty(weights @ moment) for change, moment in figures]
    best = int(np.argmax(np.nan_to_num(margins, nan=-np.inf)))
    return fits[best], Model(Moves.of(fits[best].moves(proposal), proposal.chances), *figures[best])


def _moments(task: Task, moves: Array, chances: Array) -> Array:
    return (chances * task.moments(moves)).sum(1)


def _admissible(task: Task, proposal: Proposal, moments: Array, threshold: float, stretch: bool) -> Fit:
    weights = task.scenarios.weights
    fit = Fit(threshold)
    if task.keep_mean:
        fit = fit._replace(mean=weights @ fit.moves(proposal)[:, 0])
        moment = float(weights @ _moments(task, fit.moves(proposal), proposal.chances))
    else:
        moment = float(weights @ (moments * fit.is_moving(proposal)))
    if stretch and isinstance(task.penalty, Ball) and moment > 0:
        return fit._replace(factor=(task.penalty.budget() / moment) ** (1 / task.order) * (1 - 1e-15))
    return fit._replace(factor=task.shrinkage(moment))


def _change_and_moment(task: Task, proposal: Proposal, fit: Fit) -> tuple[Array, Array]:
    """Those of the fit's model. The payoff is called only for the scenarios that move."""
    x = task.scenarios.x
    change, moment = np.zeros((2, len(x)))
    movers = np.flatnonzero(fit.is_moving(proposal) | task.keep_mean)
    for block in chunks(len(movers), 4 * proposal.moves[0].size):
        rows = movers[block]
        part = proposal.rows(rows)
        _, change[rows], moment[rows], _ = task.model(x[rows], Moves.of(fit.moves(part), part.chances))
    return change, moment
