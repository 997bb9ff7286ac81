"""The LightningModule of martingale kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.result import Result
from rrisk.problems.martingale import certificate
from rrisk.problems.martingale.networks import AnchoredKernel, KernelNetwork, PublishedKernel
from rrisk.problems.martingale.polishing import Polisher
from rrisk.problems.martingale.preparation import tasks_of
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.result import answer
from rrisk.problems.martingale.settings import PRESETS
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.search.planning import Search
from rrisk.wasserstein.module import WassersteinModule
from rrisk.wasserstein.multipliers import optimise, unpolished
from rrisk.wasserstein.task import Solution

TOLERANCE = 2e-4  # of the margin, in the search for the multiplier


class MartingaleKernel(WassersteinModule):
    """Learns the kernel of a `Martingale` problem with one h, one number of assets and one side.

    It maximises `E f(X + Y) - h Φ(W / √h)` over moves Y with a mean of zero given X, as in Kupper, Nendel and
    Sgarabottolo (2023), section 5.2. Any weights give a martingale, as the mean of the points is taken off. The user's
    `network` maps features of the scenario to the odds, stretches and bends of up to d + 1 points; with
    `solver="paper"`, it maps the scenario to one move and its odds.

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
            self.network = self._new_network(task)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The moves (n, k, d) of scenarios (n, d) in the user's units, and their probabilities (n, k)."""
        return self.kernel(x, self.tasks[-1])

    def kernel(self, x: Tensor, task: MartingaleTask) -> tuple[Tensor, Tensor]:
        return self.network(x, task.at["h"])

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.problem.reference.draw(size, rng)[:, : self.tasks[0].dimension]

    def objective(self, batch: Tensor) -> Tensor:
        if len(self.tasks) == 1:
            return self.margin_loss(self.tasks[0], batch, *self(batch))
        # One call for all maturities costs little more than one for each.
        maturities = batch.new_tensor([task.at["h"] for task in self.tasks]).repeat_interleave(len(batch))
        moves, chances = self.network(batch.repeat(len(self.tasks), 1), maturities)
        kernels = zip(self.tasks, moves.split(len(batch)), chances.split(len(batch)), strict=True)
        return torch.stack([self.margin_loss(task, batch, *kernel) for task, *kernel in kernels]).mean()

    def benchmark(self, task: MartingaleTask) -> Solution:
        sharp = certificate.is_sharp(task)
        respond = task.responder(certificate.best_kernels) if sharp else Polisher(task, Search())
        return certificate.with_dual(task, optimise(task, respond, 1e-3))

    def solution(self, task: MartingaleTask) -> Solution:
        """The network's model at this task's maturity, polished, with the bound that its hedge proves."""
        factor = 1.0

        def proposed(task: MartingaleTask, x: Array) -> tuple[Kernels, None]:
            with torch.no_grad():
                moves, chances = self.kernel(torch.tensor(x), task)
            return Kernels(factor * moves.numpy(), chances.numpy()), None

        def bounded(task: MartingaleTask, x: Array) -> tuple[Kernels, Array | None]:
            kernels = proposed(task, x)[0]
            return kernels, certificate.ceiling(task, x, kernels)

        x = task.scenarios.x
        alone = task.responder(proposed)(x, task.first_multipliers)
        factor = task.shrinkage(float(task.scenarios.weights @ alone.moment))
        if factor < 1:
            alone = task.responder(proposed)(x, task.first_multipliers)
        respond = task.responder(bounded)
        if self.settings.polish:
            solution = optimise(task, Polisher(task, Search(), lambda x: proposed(task, x)[0]), TOLERANCE)
        else:
            solution = unpolished(task, alone, respond)
            ceiling = respond(x, solution.multipliers).ceiling
            solution = replace(solution, model=solution.model._replace(ceiling=ceiling))
        solution = replace(solution, extra={"network_margin": task.sign * task.margin(alone)})
        return certificate.with_dual(task, solution)

    def bracket(self) -> Result:
        return replace(answer(self.problem, self.tasks, self.solution), models={self.stage: self.network.saved()})

    def _new_network(self, task: MartingaleTask) -> KernelNetwork:
        shape = (task.dimension, task.kernel, task.nonnegative, self.settings.width, self.settings.depth)
        if self.settings.published:
            return PublishedKernel(*shape, network=self.network_factory)
        network = AnchoredKernel(*shape, network=self.network_factory)
        lengths = {each.at["h"]: _first_length(each) for each in self.tasks}
        network.calibrate(task.scenarios.typical, task.anchors, lengths)
        return network


def _first_length(task: MartingaleTask) -> float:
    """At first every scenario moves. A penalty on the whole distance would punish the length that suits a few."""
    return task.length if task.penalty.is_cost else task.penalty.budget(task.multiplier) ** (1 / task.order)
