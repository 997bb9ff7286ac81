"""The Monge-shift LightningModule."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from rrisk.functions.transport_penalties import Ball
from rrisk.problems.shift.networks import Field
from rrisk.problems.shift.task import Task
from rrisk.training.module import RiskModule
from rrisk.wasserstein.scenarios import Scenarios

JITTER = 0.5  # times the typical move
JITTERED_SHARE = 0.6  # of the steps


class ShiftModule(RiskModule):
    """Maximises the margin of x + field(x) over the reference. A batch is scenarios, and normal draws of their shape.

    Early on, the payoff is read at a jittered point, so that a scenario feels a slope beyond the flat part it is on.
    """

    watched: Tensor
    weights: Tensor

    def __init__(self, settings: Any, field: Field, task: Task, scenarios: Scenarios) -> None:
        super().__init__(settings)
        self.field, self.task, self.price = field, task, scenarios.price
        for name, array in zip(("watched", "weights"), scenarios.pilot(), strict=True):
            self.register_buffer(name, torch.tensor(array), persistent=False)

    def objective(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        task, (x, normals) = self.task, batch
        moves = self.field.moves(x)
        moves.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))  # from beyond the payoff's domain
        if task.keep_mean:
            moves = moves - self.global_mean(moves)
        moment = self.global_mean(torch.linalg.vector_norm(moves, dim=1) ** task.order)
        loss = task.penalty.charge(moment) / task.size
        if isinstance(task.penalty, Ball):
            # Shrinking makes the moves' own length irrelevant beyond the radius, so a weak spring holds it there.
            excess = (moment / task.penalty.budget()).clamp_min(1.0).log()
            moves, loss = moves * (-excess / task.order).exp(), 0.01 * excess.square()
        if (jitter := self.jitter()) > 0:
            moves = moves + jitter * normals
        gains = _finite(task.signed(x, moves) - task.sign * task.payoff(x), -task.size)
        return loss - gains.mean() / task.size

    def jitter(self) -> float:
        left = 1 - self.global_step / (JITTERED_SHARE * self.settings.steps)
        return JITTER * self.task.length * max(left, 0.0) ** 2 / self.task.dimension**0.5

    def monitor(self) -> dict[str, float]:
        """The field's own value on a few fixed scenarios."""
        task, x, moves = self.task, self.watched, self.field.moves(self.watched)
        moves = moves - self.weights @ moves * task.keep_mean
        moment = float(self.weights @ torch.linalg.vector_norm(moves, dim=1) ** task.order)
        gains = task.signed(x, moves * shrinkage(task, moment)) - task.sign * task.payoff(x)
        margin = float(self.weights @ _finite(gains, 0.0)) - task.penalty.charge(moment)
        return {"attained": self.price + task.sign * margin, "transport_cost": moment}


class PlainShiftModule(ShiftModule):
    """For a field that starts close to its best."""

    def jitter(self) -> float:
        return 0.0


class PublishedShiftModule(PlainShiftModule):
    def rate_factor(self, step: int) -> float:
        return 1.0


def shrinkage(task: Task, moment: float) -> float:
    """The factor on all moves that brings them within a hard radius."""
    if isinstance(task.penalty, Ball) and moment > task.penalty.budget():
        return float((task.penalty.budget() / moment) ** (1 / task.order)) * (1 - 1e-15)
    return 1.0


def _finite(gains: Tensor, undefined: float) -> Tensor:
    return torch.where(gains.isfinite(), gains, undefined)
