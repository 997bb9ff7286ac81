"""The LightningModule of martingale kernels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.martingale.certificate import MartingaleTransform
from rrisk.problems.martingale.networks import (
    AnchoredKernel,
    ChoosingKernel,
    FactorKernel,
    KernelNetwork,
    PublishedKernel,
    ScaledKernel,
)
from rrisk.problems.martingale.problem import Martingale
from rrisk.problems.martingale.repair import POLISH, KernelPolisher
from rrisk.problems.martingale.task import MartingaleTask
from rrisk.problems.moves.imitation import imitation_loss
from rrisk.problems.moves.module import PAPER, WassersteinModule, WassersteinSettings
from rrisk.problems.moves.repair import Polishing, learned_solution
from rrisk.problems.moves.search import Search
from rrisk.problems.moves.task import Multipliers, Solution, length

PRESETS = {"neural": WassersteinSettings(), "paper": PAPER}


class MartingaleKernel(WassersteinModule):
    """Learns the kernel of a `Martingale` problem with one h, one number of assets and one side.

    It maximises `E f(X + Y) - h Φ(W / √h)` over moves Y with a mean of zero given X, as in Kupper, Nendel and
    Sgarabottolo (2023), section 5.2. Any weights give a martingale. The user's `network` maps features of the scenario
    to the odds, stretches and bends of up to d + 1 points. Where two points do, it gives four pairs and the odds of
    each, and imitates the search first. With `solver="paper"`, it gives one move and its odds.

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
    transform_of = staticmethod(MartingaleTransform)
    polisher = staticmethod(KernelPolisher)
    fills_ball = True

    def __init__(self, problem: Martingale, **options: Any) -> None:
        super().__init__(problem, **options)
        task = self.trained[0]
        self.stage = task.side + (f"-{task.dimension}-assets" if len(problem.assets) > 1 else "")
        if self.settings.published and len(problem.h) > 1:
            self.stage += f"-h{problem.h.index(task.at['h'])}"
        kind = (
            PublishedKernel
            if self.settings.published
            else ChoosingKernel
            if _needs_only_pairs(task)
            else AnchoredKernel
        )
        with self.seeded():
            self.network = self._new_network(kind)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The moves (n, k, d) of scenarios (n, d) in the user's units, and their probabilities (n, k)."""
        return self.network(x, self.trained[-1].at["h"])

    @property
    def move_network(self) -> KernelNetwork:
        return self.network

    def demonstrate(self, search: Search, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        """For each scenario, the move to its highest point, and the distance back to the mean of the others."""
        model = KernelPolisher(search)(x, multipliers)
        moves = model.moves
        order = np.lexsort((-search.task.values(x[moves.row] + moves.move), moves.row))
        _, chance, forth = moves.pick(order[moves.firsts()])
        return np.c_[forth, length(forth) * chance / (1 - chance).clip(1e-9)], model.net_gains(multipliers)

    def objective(self, batch: Any) -> Tensor:
        network = self.network
        if isinstance(network, ChoosingKernel):
            losses = [
                imitation_loss(
                    shown, rows, partial(network.choices, h=shown.task.at["h"]), network.pairs, self.progress
                )
                for shown, rows in zip(self.demonstrations, batch, strict=True)
            ]
            return torch.stack(losses).mean()
        # One call for all maturities costs little more than one for each.
        maturities = batch.new_tensor([task.at["h"] for task in self.trained]).repeat_interleave(len(batch))
        moves, chances = network(batch.repeat(len(self.trained), 1), maturities)
        kernels = zip(self.trained, moves.split(len(batch)), chances.split(len(batch)), strict=True)
        return torch.stack([self.margin_loss(task, batch, *kernel) for task, *kernel in kernels]).mean()

    def attained(self, task: MartingaleTask, polishing: Polishing | None) -> Solution:
        """The training's time counts towards the first maturity."""
        solution = learned_solution(task, self.network, polishing)[0]
        extra = {**solution.extra, "seconds": self.supervisor.seconds if task is self.trained[0] else 0.0}
        return replace(solution, extra=extra, models={self.stage: self.network.saved()})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        for key, kind in (("network.bends", AnchoredKernel), ("network.edges", FactorKernel)):
            if key in checkpoint["state_dict"] and not isinstance(self.network, kind):  # An earlier release chose it.
                self.network = self._new_network(kind).to(self.device)

    def _new_network(self, kind: type[KernelNetwork]) -> KernelNetwork:
        task = self.trained[0]
        shape = (task.dimension, task.kernel, task.nonnegative, self.settings.width, self.settings.depth)
        network = kind(*shape, network=self.network_factory)
        if isinstance(network, ScaledKernel):
            lengths = {
                each.at["h"]: each.length if kind is ChoosingKernel else _first_length(each) for each in self.trained
            }
            network.calibrate(task.scenarios.typical, task.anchors, lengths)
        return network


def _needs_only_pairs(task: MartingaleTask) -> bool:
    """Two points do on a line, for a payoff of one basket, and as a rule for one that is flat nearly everywhere."""
    if task.kernel != "any" or task.dimension == 1:
        return True
    slopes = task.slopes(task.scenarios.typical)
    return bool(np.mean(~slopes.any(1)) > POLISH.flat_share or np.linalg.matrix_rank(slopes) <= 1 < len(slopes))


def _first_length(task: MartingaleTask) -> float:
    """At first every scenario moves. A penalty on the whole distance would punish the length that suits a few."""
    return task.length if task.penalty.is_cost else task.penalty.budget(task.multiplier) ** (1 / task.order)
