"""What the LightningModules of shifts and martingales share: the objective, and the figures that they log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import sides
from rrisk.core.errors import InputError
from rrisk.functions.penalties import Ball
from rrisk.training.module import RiskModule
from rrisk.wasserstein.task import Moves, Solution, Task

WATCHED_NUMBERS = 4096
SPRING = 0.01


class WassersteinModule(RiskModule):
    """Maximises the margin of a network's moves, averaged over its `tasks`, each as a share of its rough size."""

    # Whether the spring also pushes moves out to a hard radius, and does not only pull them back to it.
    fills_ball: ClassVar[bool]
    tasks: Sequence[Any]

    def kernel(self, x: Tensor, task: Any) -> tuple[Tensor, Tensor]:
        """The network's moves (n, k, d), in the units of the task's norm, and their probabilities (n, k)."""
        raise NotImplementedError

    def benchmark(self, task: Any) -> Solution:
        """The best that is found for a few scenarios without the network, with a dual side if there is one."""
        raise NotImplementedError

    @property
    def checks(self) -> int:
        return 25

    def rate_factor(self, step: int) -> float:
        return 1.0 if self.settings.published else super().rate_factor(step)

    def margin_loss(
        self, task: Task, x: Tensor, moves: Tensor, chances: Tensor, jitter: Tensor | None = None
    ) -> Tensor:
        """Minus the margin of a kernel on a batch. The payoff is read at `jitter` from where the moves end."""
        if moves.requires_grad:
            moves.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))  # from beyond the payoff's domain
        if task.keep_mean:
            moves = moves - self.global_mean(moves)
        moment = self.global_mean((chances * torch.linalg.vector_norm(moves, dim=-1) ** task.order).sum(1))
        penalty = task.penalty(moment)
        if isinstance(task.penalty, Ball):
            # Shrinking makes the moves' own length irrelevant beyond the radius, so a weak spring holds it there.
            excess = (moment / task.penalty.budget()).clamp_min(1e-30 if self.fills_ball else 1.0).log()
            moves = moves * (-excess.relu() / task.order).exp()
            penalty = SPRING * task.size * excess.square()
        if jitter is not None:
            moves = moves + jitter
        gains = task.signed(x[:, None], moves) - task.sign * task.payoff(x)[:, None]
        return (penalty - (chances * gains.nan_to_num(*[-task.size] * 3)).sum() / len(x)) / task.size

    def monitor(self) -> dict[str, float]:
        """The network's own value on a few fixed scenarios, and how far it is from the dual side on the same ones.

        Where there is no dual side, the gap is that to the value which polishing reaches alone.
        """
        task, benchmark = self._watched
        x = task.scenarios.x
        weights = task.scenarios.weights
        moves, chances = (part.cpu().numpy() for part in self.kernel(torch.tensor(x, device=self.device), task))
        if task.keep_mean:
            moves = moves - weights @ moves[:, 0]
        moment = float(weights @ (chances * task.moments(moves)).sum(1))
        model = task.model(x, Moves.of(moves * task.shrinkage(moment), chances))
        margin = task.margin(model._replace(change=np.nan_to_num(model.change, posinf=0.0, neginf=0.0)))
        best = max(task.margin(benchmark.model) if benchmark.dual is None else benchmark.dual.margin, margin)
        attained, dual = (task.scenarios.mean + task.sign * each for each in (margin, best))
        gap = (best - margin) / (max(abs(attained), abs(dual)) or 1.0)
        figures = {"attained": attained, "gap": gap, "transport_cost": moment}
        return figures if benchmark.dual is None else figures | {"dual": dual}

    def require_one_point(self, settings: int) -> None:
        """Refuse a problem with several `settings` or sides."""
        if settings * len(sides(self.problem.side)) > 1:
            raise InputError(
                f"{type(self).__name__} takes a problem with one radius (or penalty), one h and one side. Make a "
                "module for each, or call rrisk.solve(problem, 'neural'), which does that."
            )

    def require_something_to_learn(self) -> None:
        task = self.tasks[0]
        if task.unbounded or task.penalty == Ball(task.order, 0.0):
            cause = "the payoff outgrows the penalty" if task.unbounded else "nothing may move at an h or a radius of 0"
            raise InputError(f"There is nothing to learn, as {cause}. rrisk.solve(problem) gives the result.")

    @cached_property
    def _watched(self) -> tuple[Task, Solution]:
        task = self.tasks[-1]
        rows = int(np.clip(WATCHED_NUMBERS // task.dimension, 128, 1024))
        few = replace(task, scenarios=task.scenarios.pilot(2 ** int(np.log2(rows))))
        return few, self.benchmark(few)
