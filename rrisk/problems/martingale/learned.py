"""From a kernel network to an admissible model of one task."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.martingale import certificate
from rrisk.problems.martingale.networks import ChoosingKernel, KernelNetwork
from rrisk.problems.martingale.polishing import Polisher
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.search.planning import Search
from rrisk.search.sites import rows_for
from rrisk.training.ranks import split_rows, work_device
from rrisk.wasserstein.multipliers import optimise, unpolished
from rrisk.wasserstein.proposals import Proposal, fitted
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

    if search is None:
        respond = task.responder(bounded)
        solution = unpolished(task, alone, respond)
        ceiling = respond(task.scenarios.x, solution.multipliers).ceiling
        solution = replace(solution, model=solution.model._replace(ceiling=ceiling))
    else:
        polisher = Polisher(task, search, offered, forth if isinstance(network, ChoosingKernel) else None)
        solution = optimise(task, polisher, max(TOLERANCE, search.negligible / 10), near)
    return replace(solution, extra={"network_margin": task.sign * task.margin(alone)})


def proposal_of(task: MartingaleTask, network: KernelNetwork, x: Array) -> Proposal:
    @torch.no_grad()
    def offered(x: Array) -> tuple[Array, ...]:
        points = torch.tensor(x, device=next(network.parameters()).device)
        blocks = [network.offer(block, task.at["h"]) for block in points.split(rows_for(task.dimension + 16))]
        return tuple(torch.cat(parts).cpu().numpy() for parts in zip(*blocks, strict=True) if parts[0] is not None)

    return Proposal(*split_rows(offered, x))


def as_pairs(task: MartingaleTask, x: Array, moves: Moves) -> Array:
    """For each scenario, the move to its highest point, and the distance back to the mean of the others."""
    order = np.lexsort((-task.values(x[moves.row] + moves.move), moves.row))
    highest = moves.pick(order[np.flatnonzero(np.diff(moves.row, prepend=-1))])
    return np.c_[highest.move, length(highest.move) * highest.chance / (1 - highest.chance).clip(1e-9)]
