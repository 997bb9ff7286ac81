"""The martingale LightningModule."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from rrisk.functions.transport_penalties import Ball, Penalty
from rrisk.problems.martingale.kernels import Pointwise
from rrisk.problems.martingale.networks import KernelNetwork
from rrisk.training.module import RiskModule
from rrisk.training.settings import Settings
from rrisk.wasserstein.scenarios import Scenarios

MONITORED_ROWS = 512


class MartingaleModule(RiskModule):
    """Maximises the margin over the reference, at several maturities at once.

    `cases` gives each maturity's penalty, and the size of its margin, by which its share of the objective is divided.
    """

    watched: Tensor

    def __init__(
        self,
        settings: Settings,
        network: KernelNetwork,
        task: Pointwise,
        cases: Mapping[float, tuple[Penalty, float]],
        scenarios: Scenarios,
    ) -> None:
        super().__init__(settings)
        self.network, self.task, self.cases, self.price = network, task, dict(cases), scenarios.price
        x = scenarios.pilot()[0]
        self.register_buffer("watched", torch.tensor(x[:MONITORED_ROWS]), persistent=False)
        # A few atoms are watched with their own weights; a prefix of the rest is near enough for a curve.
        self.watched_weights = scenarios.pilot()[1][:MONITORED_ROWS]

    def objective(self, batch: Tensor) -> Tensor:
        loss = batch.new_zeros(())
        for h, (penalty, size) in self.cases.items():
            moves, chances = self.network(batch, h)
            moment = self.global_mean(self._moments(moves, chances))
            if isinstance(penalty, Ball):
                # Shrinking makes the moves' own length irrelevant, so a weak spring holds it near the radius.
                excess = (moment / penalty.budget()).clamp_min(1e-30).log()
                moves, loss = moves * (-excess.relu() / self.task.order).exp(), loss + 0.01 * excess.square()
            loss = loss - (self._changes(batch, moves, chances).mean() - penalty.charge(moment)) / size
        return loss / len(self.cases)

    def monitor(self) -> dict[str, float]:
        """The network's own price at the longest maturity, on a few fixed scenarios."""
        h = max(self.cases)
        penalty, weights = self.cases[h][0], self.watched.new_tensor(self.watched_weights / self.watched_weights.sum())
        moves, chances = self.network(self.watched, h)
        moment = float(weights @ self._moments(moves, chances))
        change = float(weights @ self._changes(self.watched, moves * shrinkage(penalty, moment), chances))
        return {"attained": self.price + self.task.sign * (change - penalty.charge(moment))}

    def _changes(self, x: Tensor, moves: Tensor, chances: Tensor) -> Tensor:
        return self.task.sign * ((chances * self.task.payoff(x[:, None] + moves)).sum(1) - self.task.payoff(x))

    def _moments(self, moves: Tensor, chances: Tensor) -> Tensor:
        return (chances * torch.linalg.vector_norm(moves, dim=-1) ** self.task.order).sum(1)


def shrinkage(penalty: Penalty, moment: float) -> float:
    """The factor on all moves that brings them within a hard radius."""
    too_far = isinstance(penalty, Ball) and moment > penalty.budget(0.0)
    return (penalty.budget(0.0) / moment) ** (1 / penalty.order) if too_far else 1.0
