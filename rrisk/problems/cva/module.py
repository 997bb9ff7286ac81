"""Learns the multipliers of the outcomes, and of the constraints, from batches of paths."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import count
from rrisk.problems.cva.newton import Dual
from rrisk.problems.cva.questions import Question
from rrisk.problems.cva.table import Table
from rrisk.training.module import RiskModule
from rrisk.training.settings import Settings

# Bounds on theta x the loss scale. Beyond them a batch says too little, and polishing goes the rest of the way.
_BLUNTEST, _SHARPEST = 1e-3, 1e3
_NEVER = -1e4  # a log probability


@dataclass(frozen=True, kw_only=True)
class StreamSettings(Settings):
    """`polish_passes` is the most passes over all paths that may refine each learned dual; 0 leaves it as learned."""

    polish_passes: int = 150

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "polish_passes", count("solver.polish_passes", self.polish_passes, at_least=0))


class StreamedDual(RiskModule):
    """The dual of every question at once, in units of the loss scale:

        mean over paths of log E[exp(theta (gain - multipliers . basis))] / theta + multipliers . targets + eta / theta.

    It is a mean over paths, so batches and ranks may simply be averaged. For an entropy budget, theta is learned too.
    """

    signs: Tensor
    asked_log_theta: Tensor
    budgets: Tensor
    wanted: Tensor
    slack: Tensor
    start: Tensor

    def __init__(self, settings: StreamSettings, table: Table, questions: list[Question]) -> None:
        super().__init__(settings)
        self.questions, self.scale, self.outcomes = questions, table.scale, int(table.live.sum())
        self.default_probability = max(1 - float(table.probabilities.max()), 1e-6)
        signs = np.array([question.sign for question in questions])
        thetas = [_SHARPEST if question.theta is None else question.theta * table.scale for question in questions]
        buffers = {
            "signs": signs,
            "asked_log_theta": np.log(np.clip(thetas, _BLUNTEST, _SHARPEST)),
            "budgets": [question.eta or 0.0 for question in questions],
            "wanted": np.append(table.probabilities[table.live], table.targets),
            "slack": np.append(np.zeros(self.outcomes), table.tolerances),
            "start": np.outer(signs, np.append(table.mean_losses[table.live] / table.scale, 0 * table.targets)),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64))
        self.shifts = nn.Parameter(torch.zeros_like(self.start))
        self.log_theta = nn.Parameter(torch.zeros_like(self.budgets))

    def objective(self, batch: Any) -> Tensor:
        losses, features, log_reference = batch  # each with the paths first
        theta, multipliers = self._theta(), self.start + self.shifts
        net = self.signs[:, None, None] * losses.T - multipliers[:, : self.outcomes, None]
        if features.shape[1]:
            net = net - torch.einsum("pk,nkj->pjn", multipliers[:, self.outcomes :], features)
        logits = theta[:, None, None] * net + log_reference.T.clamp(min=_NEVER * _SHARPEST)
        top = logits.detach().amax(1, keepdim=True)
        soft_maximum = (top[:, 0] + (logits - top).clamp(min=-100).exp().sum(1).log()).mean(1)
        duals = (soft_maximum + self.budgets) / theta + multipliers @ self.wanted + multipliers.abs() @ self.slack
        self.record(dual=self.signs[-1] * duals[-1] * self.scale)
        return duals.sum() / self.default_probability

    def make_optimizer(self) -> torch.optim.Optimizer:
        rate = self.settings.learning_rate
        return torch.optim.Adam(self.parameters(), lr=rate, betas=(0.9, 0.99), eps=1e-12, fused=True)

    def rate_factor(self, step: int) -> float:
        """Level at first, since multipliers may have far to go, then down to a thousandth."""
        return 1e-3 ** (max(step / self.settings.steps - 0.2, 0.0) / 0.8)

    def duals(self) -> list[Dual]:
        """What was learned, in the user's units."""
        multipliers = (self.start + self.shifts).detach().cpu().numpy() * self.scale
        # A constant among the outcomes' multipliers changes no law, but a large one would swamp small losses.
        multipliers[:, : self.outcomes] -= multipliers[:, [int(self.wanted[: self.outcomes].argmax())]]
        thetas = self._theta(finished=True).detach().cpu().numpy() / self.scale
        duals = []
        for question, theta, slopes in zip(self.questions, thetas, multipliers, strict=True):
            if question.theta is not None and question.theta * self.scale <= _SHARPEST:
                theta = question.theta
            duals.append(Dual(question.sign, float(theta), slopes, np.zeros(len(slopes))))
        return duals

    def _theta(self, finished: bool = False) -> Tensor:
        """Theta grows over the first two thirds of training, so that every outcome has a gradient early on."""
        progress = 1.0 if finished else min(1.5 * self.global_step / self.settings.steps, 1.0)
        log_theta = torch.where(self.budgets > 0, 4 * self.log_theta, self.asked_log_theta)
        return log_theta.clamp(math.log(_BLUNTEST), math.log(3) + progress * math.log(_SHARPEST / 3)).exp()
