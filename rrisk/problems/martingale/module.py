"""The LightningModule of martingale kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.result import Result
from rrisk.problems.martingale import certificate
from rrisk.problems.martingale.factor_lessons import is_sum_over_factors, polished_edges
from rrisk.problems.martingale.learned import as_pairs, network_solution, proposal_of
from rrisk.problems.martingale.networks import (
    AnchoredKernel,
    ChoosingKernel,
    FactorKernel,
    KernelNetwork,
    PublishedKernel,
    ScaledKernel,
)
from rrisk.problems.martingale.polishing import FLAT_SHARE, Polisher
from rrisk.problems.martingale.preparation import tasks_of
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.result import answer
from rrisk.problems.martingale.settings import PRESETS
from rrisk.problems.martingale.task import MartingaleTask
from rrisk.search.planning import Search
from rrisk.training.ranks import working_on
from rrisk.wasserstein.lessons import lesson_loss
from rrisk.wasserstein.module import WassersteinModule
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.proposals import Proposal
from rrisk.wasserstein.task import Multipliers, Responder, Solution, Task

EDGE_NUMBERS = 2048


class MartingaleKernel(WassersteinModule):
    """Learns the kernel of a `Martingale` problem with one h, one number of assets and one side.

    It maximises `E f(X + Y) - h Φ(W / √h)` over moves Y with a mean of zero given X, as in Kupper, Nendel and
    Sgarabottolo (2023), section 5.2. Any weights give a martingale. The user's `network` maps features of the scenario
    to the odds, stretches and bends of up to d + 1 points. Where two points do, it gives four pairs and the odds of
    each, and learns from polished solutions first. For a sum over factors at the order 2, it corrects the ends to which
    each factor splits. With `solver="paper"`, it gives one move and its odds.

    It logs `val_loss`, `attained` (by the network alone), `gap`, `transport_cost`, and `dual` where there is a dual
    side. `certify` polishes each scenario's kernel, unless `polish=False`. The other arguments are those of
    `RiskModule`.

    Examples:
        >>> from rrisk.functions.payoffs import MaxCall
        >>> module = MartingaleKernel(Martingale(MaxCall(), [[0.9, 1.1], [1.2, 1.0]]))
        >>> moves, chances = module(torch.ones(5, 2))
        >>> moves.shape, chances.shape
        (torch.Size([5, 3, 2]), torch.Size([5, 3]))
    """

    problem_type = Martingale
    presets = PRESETS
    fills_ball = True

    def __init__(self, problem: Martingale, *, _tasks: Sequence[MartingaleTask] = (), **options: Any) -> None:
        super().__init__(problem, **options)
        if not _tasks:
            self.require_one_point(len(problem.h) * len(problem.assets))
        self.tasks = _tasks or tasks_of(problem, self.seed)
        self.require_something_to_learn()
        task = self.tasks[0]
        self.stage = task.side + (f"-{task.dimension}-assets" if len(problem.assets) > 1 else "")
        if self.settings.published and len(problem.h) > 1:
            self.stage += f"-h{problem.h.index(task.at['h'])}"
        with self.seeded():
            self.network = self._new_network(PublishedKernel if self.settings.published else _kind_for(task))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The moves (n, k, d) of scenarios (n, d) in the user's units, and their probabilities (n, k)."""
        return self.network(x, self.tasks[-1].at["h"])

    def proposal(self, x: Array, task: MartingaleTask) -> Proposal:
        return proposal_of(task, self.network, x)

    def polisher(self, task: MartingaleTask, search: Search) -> Responder:
        return Polisher(task, search, bounded=False)

    def answers(self, task: MartingaleTask, search: Search, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        model = self.polisher(task, search)(x, multipliers)
        return as_pairs(task, x, model.moves), model.net_gains(multipliers)

    def unit_of_reach(self, task: Task) -> float:
        return task.length

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if isinstance(self.network, FactorKernel):
            task = self.tasks[len(self.tasks) // 2]
            rows = int(np.clip(EDGE_NUMBERS // task.dimension, 64, 256))
            with working_on(str(self.device), self.trainer.world_size):
                edges = polished_edges(task, self.lesson_scenarios(task, rows))
            self.network.edges.copy_(torch.tensor(edges))

    def objective(self, batch: Any) -> Tensor:
        network = self.network
        if isinstance(network, ChoosingKernel):
            losses = [
                lesson_loss(lesson, rows, partial(network.choices, h=lesson.task.at["h"]), network.pairs, self.progress)
                for lesson, rows in zip(self.lessons, batch, strict=True)
            ]
            return torch.stack(losses).mean()
        # One call for all maturities costs little more than one for each.
        maturities = batch.new_tensor([task.at["h"] for task in self.tasks]).repeat_interleave(len(batch))
        kernel_of = network.some_factors if isinstance(network, FactorKernel) else network
        moves, chances = kernel_of(batch.repeat(len(self.tasks), 1), maturities)
        kernels = zip(self.tasks, moves.split(len(batch)), chances.split(len(batch)), strict=True)
        return torch.stack([self.margin_loss(task, batch, *kernel) for task, *kernel in kernels]).mean()

    def benchmark(self, task: MartingaleTask) -> Solution:
        if certificate.is_sharp(task):
            return certificate.with_dual(task, optimise(task, task.responder(certificate.best_kernels), 1e-3))
        search, near = self.search_for(self.tasks[-1])
        return certificate.with_dual(task, optimise(task, Polisher(task, search), 1e-3, near))

    def solution(self, task: MartingaleTask) -> Solution:
        """The network's model at this task's maturity, polished, with the bound that its hedge proves."""
        search, near = self.search_for(task) if self.settings.polish else (None, None)
        return certificate.with_dual(task, network_solution(task, self.network, search, near))

    def bracket(self) -> Result:
        return replace(answer(self.problem, self.tasks, self.solution), models={self.stage: self.network.saved()})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if not isinstance(self.network, AnchoredKernel) and "network.bends" in checkpoint["state_dict"]:
            self.network = self._new_network(AnchoredKernel).to(self.device)  # That of an earlier release.

    def _new_network(self, kind: type[KernelNetwork]) -> KernelNetwork:
        task = self.tasks[0]
        shape = (task.dimension, task.kernel, task.nonnegative, self.settings.width, self.settings.depth)
        network = kind(*shape, network=self.network_factory)
        if isinstance(network, ScaledKernel):
            lengths = {
                each.at["h"]: each.length if kind is ChoosingKernel else _first_length(each) for each in self.tasks
            }
            network.calibrate(task.scenarios.typical, task.anchors, lengths)
        return network


def _kind_for(task: MartingaleTask) -> type[KernelNetwork]:
    if _needs_only_pairs(task):
        return ChoosingKernel
    return FactorKernel if task.order == 2 and is_sum_over_factors(task) else AnchoredKernel


def _needs_only_pairs(task: MartingaleTask) -> bool:
    """Two points do on a line, for a payoff of one basket, and as a rule for one that is flat nearly everywhere."""
    if task.kernel != "any" or task.dimension == 1:
        return True
    slopes = task.slopes(task.scenarios.typical)
    return bool(np.mean(~slopes.any(1)) > FLAT_SHARE or np.linalg.matrix_rank(slopes) <= 1 < len(slopes))


def _first_length(task: MartingaleTask) -> float:
    """At first every scenario moves. A penalty on the whole distance would punish the length that suits a few."""
    return task.length if task.penalty.is_cost else task.penalty.budget(task.multiplier) ** (1 / task.order)
