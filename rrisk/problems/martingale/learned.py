"""From a kernel network to an admissible model of one task."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.martingale import certificate
from rrisk.problems.martingale.networks import ChoosingKernel, KernelNetwork
from rrisk.problems.martingale.polishing import Polisher
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.search.planning import Search
from rrisk.training.ranks import work_device
from rrisk.wasserstein.multipliers import no_worse_than, optimise, unpolished
from rrisk.wasserstein.proposals import Proposal, fitted
from rrisk.wasserstein.shortcut import kept_unpolished
from rrisk.wasserstein.task import Moves, Multipliers, Solution, length

TOLERANCE = 2e-4  # of the margin, in the search for the multiplier


def network_solution(
    task: MartingaleTask, trained: KernelNetwork, search: Search | None, near: Multipliers | None
) -> Solution:
    """The network's model, polished if there is a `search`, with the ceilings that its hedges prove."""
    network = copy.deepcopy(trained).to(work_device())
    fit, alone = fitted(task, proposal_of(task, network, task.scenarios.x))

    def offered(x: Array) -> Kernels:
        proposal = proposal_of(task, network, x)
        return Kernels(fit.factor * proposal.moves, proposal.chances)

    @torch.no_grad()
    def forth(x: Tensor) -> Tensor:
        return network.offer(x, task.at["h"])[0][:, 0]

    def bounded(task: MartingaleTask, x: Array) -> tuple[Kernels, Array | None]:
        proposal = proposal_of(task, network, x)
        kernels = Kernels(fit.moves(proposal), proposal.chances)
        return kernels, certificate.ceiling(task, x, kernels)

    def polisher(search: Search) -> Polisher:
        return Polisher(task, search, offered, forth if isinstance(network, ChoosingKernel) else None)

    if search is None:
        respond = task.responder(bounded)
        solution = unpolished(task, alone, respond)
        ceiling = respond(task.scenarios.x, solution.multipliers).ceiling
        solution = replace(solution, model=solution.model._replace(ceiling=ceiling))
    elif not certificate.is_hedged(task) and (kept := kept_unpolished(task, alone, polisher, search, near)):
        solution = replace(kept, respond=task.responder(bounded))
    else:
        solution = optimise(task, polisher(search), max(TOLERANCE, search.negligible / 10), near)
        solution = no_worse_than(task, solution, alone)
    return replace(solution, extra={"network_margin": task.sign * task.margin(alone)})


def proposal_of(task: MartingaleTask, network: KernelNetwork, x: Array) -> Proposal:
    return Proposal.of(partial(network.offer, h=task.at["h"]), x, next(network.parameters()).device)


def as_pairs(task: MartingaleTask, x: Array, moves: Moves) -> Array:
    """For each scenario, the move to its highest point, and the distance back to the mean of the others."""
    order = np.lexsort((-task.values(x[moves.row] + moves.move), moves.row))
    highest = moves.pick(order[moves.firsts()])
    return np.c_[highest.move, length(highest.move) * highest.chance / (1 - highest.chance).clip(1e-9)]
