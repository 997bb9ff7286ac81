"""From what a network proposes to an admissible model, by a few numbers that all scenarios share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.penalties import Ball
from rrisk.wasserstein.task import Model, Moves, Task


class Proposal(NamedTuple):
    """`moves` (n, k, d) with `chances` (n, k). A network that may stay gives the log of its `odds` of moving."""

    moves: Array
    chances: Array
    odds: Array | None = None


class Fit(NamedTuple):
    """Scenarios whose odds pass the `threshold` move. Then `mean` is taken off all moves, and they grow by `factor`."""

    threshold: float = 0.0
    mean: Array | float = 0.0
    factor: float = 1.0

    def moves(self, proposal: Proposal) -> Array:
        moving = 1.0 if proposal.odds is None else (proposal.odds > self.threshold)[:, None, None]
        return self.factor * (proposal.moves * moving - self.mean)


def fitted(task: Task, proposal: Proposal) -> tuple[Fit, Model]:
    """The better way to meet a radius: to change the length of the moves, or the number of scenarios that make them."""
    weights = task.scenarios.weights
    fits = [_admissible(task, proposal, 0.0, stretch=proposal.odds is not None and not task.nonnegative)]
    if proposal.odds is not None and isinstance(task.penalty, Ball):
        order = np.argsort(-proposal.odds)
        moments = (proposal.chances * task.moments(proposal.moves)).sum(1)
        movers = int(np.searchsorted(np.cumsum((weights * moments)[order]), task.penalty.budget()))
        lowest = proposal.odds[order[movers]] if movers < len(order) else proposal.odds.min() - 1
        fits.append(_admissible(task, proposal, float(lowest), stretch=False))
    models = [task.model(task.scenarios.x, Moves.of(fit.moves(proposal), proposal.chances)) for fit in fits]
    best = int(np.argmax(np.nan_to_num([task.margin(model) for model in models], nan=-np.inf)))
    return fits[best], models[best]


def _admissible(task: Task, proposal: Proposal, threshold: float, stretch: bool) -> Fit:
    weights = task.scenarios.weights
    fit = Fit(threshold)
    if task.keep_mean:
        fit = fit._replace(mean=weights @ fit.moves(proposal)[:, 0])
    moment = float(weights @ (proposal.chances * task.moments(fit.moves(proposal))).sum(1))
    if stretch and isinstance(task.penalty, Ball) and moment > 0:
        return fit._replace(factor=(task.penalty.budget() / moment) ** (1 / task.order) * (1 - 1e-15))
    return fit._replace(factor=task.shrinkage(moment))
