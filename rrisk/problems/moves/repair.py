"""The attained side of a learned solver, in two steps.

1. Repair makes a network's moves admissible, by a few numbers that all scenarios share. What that attains is the
   `network_margin`.
2. Polishing is an aid. It searches each scenario's move afresh, starting from the network's, and ends no lower.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, PowerPenalty
from rrisk.problems.moves.ascent import rows_for
from rrisk.problems.moves.exploration import Exploration
from rrisk.problems.moves.multipliers import optimise
from rrisk.problems.moves.search import SEARCH, Search
from rrisk.problems.moves.task import Model, Moves, Multipliers, Proposal, Responder, Solution, Task
from rrisk.training.networks import Network
from rrisk.training.ranks import split_rows, work_device


class MoveNetwork(Network):
    """A network of either kind of move."""

    def offered(self, task: Any, x: Tensor) -> Sequence[Tensor | None]:
        """The parts of a `Proposal`, in the units of the task's moves."""
        raise NotImplementedError

    def proposal(self, task: Task, x: Array) -> Proposal:
        """For many scenarios, in blocks that are shared among the ranks."""

        @torch.no_grad()
        def of_rows(x: Array) -> tuple[Array, ...]:
            blocks = torch.tensor(x, device=next(self.parameters()).device).split(rows_for(x.shape[1] + 16))
            parts = zip(*(self.offered(task, block) for block in blocks), strict=True)
            return tuple(torch.cat(part).cpu().numpy() for part in parts if part[0] is not None)

        return Proposal(*split_rows(of_rows, x))


class Repair(NamedTuple):
    """Scenarios whose odds pass the `threshold` move. Then `mean` is taken off all moves, and they grow by `factor`."""

    threshold: float = 0.0
    mean: Array | float = 0.0
    factor: float = 1.0

    def moves(self, proposal: Proposal) -> Array:
        is_moving = 1.0 if proposal.odds is None else (proposal.odds > self.threshold)[:, None, None]
        return self.factor * (proposal.moves * is_moving - self.mean)

    def model(self, task: Task, x: Array, proposal: Proposal) -> Model:
        return task.model(x, Moves.of(self.moves(proposal), proposal.chances))


class Polishing(NamedTuple):
    """A family's `polisher`, with what a search of a few scenarios has found, if there was one."""

    polisher: Callable[[Search], Responder]
    exploration: Exploration | None = None
    multipliers: Multipliers | None = None

    def solution(self, task: Task, propose: Callable[[Array], Proposal] | None = None) -> Solution:
        respond = self.polisher(Search(task, propose, self.exploration))
        return optimise(task, respond, SEARCH.negligible(len(task.scenarios.x)) / 10, self.multipliers)


def learned_solution(
    task: Task, network: MoveNetwork, polishing: Polishing | None, scale_of: Callable[[Array], float] | None = None
) -> tuple[Solution, Repair]:
    """The network's repaired model, or the polished one if that is asked and better.

    `scale_of(moves)` chooses the repair's factor, for a field of which only the multiple is free.
    """
    propose = partial(copy.deepcopy(network).to(work_device()).proposal, task)
    repair, alone = repaired(task, propose(task.scenarios.x), scale_of)

    def scaled(x: Array) -> Proposal:
        proposal = propose(x)
        return proposal._replace(moves=repair.factor * proposal.moves)

    solution = unpolished(task, alone, lambda x, _: repair.model(task, x, propose(x)))
    if polishing is not None:
        solution = polishing.solution(task, scaled)
        if task.margin(alone) > task.margin(
            solution.model
        ):  # The search starts from the reference, and may stop early.
            solution = replace(solution, model=alone)
    return replace(solution, extra={"network_margin": task.sign * task.margin(alone)}), repair


def repaired(task: Task, proposal: Proposal, scale_of: Callable[[Array], float] | None = None) -> tuple[Repair, Model]:
    """The better way to meet a radius: to change the length of the moves, or the number of scenarios that make them."""
    odds = proposal.odds
    repairs = [_admissible(task, proposal, 0.0, stretch=odds is not None and not task.nonnegative)]
    if odds is not None and isinstance(task.penalty, Ball):
        order = np.argsort(-odds)
        costs = task.scenarios.weights * (proposal.chances * task.moments(proposal.moves)).sum(1)
        movers = int(np.searchsorted(np.cumsum(costs[order]), task.penalty.budget()))
        lowest = odds[order[movers]] if movers < len(order) else odds.min() - 1
        repairs.append(_admissible(task, proposal, float(lowest), stretch=False))
    found = ((repair, repair.model(task, task.scenarios.x, proposal)) for repair in repairs)
    repair, model = max(found, key=lambda pair: np.nan_to_num(task.margin(pair[1]), nan=-np.inf))
    if scale_of is None:
        return repair, model
    repair = repair._replace(factor=scale_of(repair._replace(factor=1.0).moves(proposal)[:, 0]))
    return repair, repair.model(task, task.scenarios.x, proposal)


def unpolished(task: Task, model: Model, respond: Responder | None = None) -> Solution:
    """An admissible model as it is, unless the reference does better. Any positive multiplier gives a dual side."""
    if not task.margin(model) >= 0:
        return Solution(task.stay(task.scenarios.x), task.first_multipliers)
    gain = float(task.scenarios.weights @ model.change)
    moment = float(task.scenarios.weights @ model.moment)
    cost = task.multiplier
    if moment > 0 and isinstance(task.penalty, PowerPenalty):
        cost = task.penalty.slope(moment)
    elif moment > 0 and gain > 0:  # At this multiplier, a small change of scale gains nothing.
        cost = task.degree * gain / (task.order * moment)
    return Solution(model, task.first_multipliers._replace(cost=cost), respond)


def _admissible(task: Task, proposal: Proposal, threshold: float, stretch: bool) -> Repair:
    """Centred if the mean is kept, and shrunk into a ball. With `stretch`, the moves also grow to fill it."""
    weights = task.scenarios.weights
    repair = Repair(threshold)
    if task.keep_mean:
        repair = repair._replace(mean=weights @ repair.moves(proposal)[:, 0])
    moment = float(weights @ (proposal.chances * task.moments(repair.moves(proposal))).sum(1))
    if stretch and isinstance(task.penalty, Ball) and moment > 0:
        return repair._replace(factor=(task.penalty.budget() / moment) ** (1 / task.order) * (1 - 1e-15))
    return repair._replace(factor=task.shrinkage(moment))
