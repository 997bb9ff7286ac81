"""The published recipe: one free network for each agent, the symmetrised loss (20), and an ensemble."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.functions.measures import RiskMeasure
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.module import progress
from rrisk.problems.sharing.settings import PaperSettings
from rrisk.training.module import RiskModule
from rrisk.training.networks import mlp

KNOTS = 4096
ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "linear": nn.Identity}


class PaperAllocator(RiskModule):
    """One member of the ensemble. With n agents, each in turn takes what the others' networks leave; n = 2 is (20)."""

    def __init__(self, law: SortedLaw, measures: Sequence[RiskMeasure], settings: PaperSettings) -> None:
        super().__init__(settings)
        self.measures, self.watched = list(measures), law.coarsened(KNOTS)
        self.knots = law.losses[law.landmarks(KNOTS)]
        activation = ACTIVATIONS[settings.activation]
        self.networks = nn.ModuleList(mlp(1, 1, settings.width, settings.depth, activation) for _ in measures)

    def proposals(self, losses: Tensor) -> Tensor:
        """The networks' outputs, a column for each agent. They work on gains, as in the paper."""
        gains = -losses.to(self.device, torch.float32)[:, None]
        return -torch.cat([network(gains) for network in self.networks], dim=1).double()

    def symmetrised(self, losses: Tensor, proposals: Tensor, weights: Tensor | None = None) -> Tensor:
        remainder, agents = losses - proposals.sum(dim=1), len(self.measures)
        terms = [
            (agents - 1) * measure(own, weights) + measure(own + remainder, weights)
            for measure, own in zip(self.measures, proposals.T, strict=True)
        ]
        return torch.stack(terms).mean()

    def objective(self, batch: Tensor) -> Tensor:
        return self.symmetrised(self.gathered(batch), self.gathered(self.proposals(batch)))

    @torch.no_grad()
    def loss_on(self, law: SortedLaw) -> float:
        proposals = torch.cat([self.proposals(chunk).cpu() for chunk in law.losses.split(16_384)])
        return float(self.symmetrised(law.losses, proposals, law.weights))

    @torch.no_grad()
    def shares(self, losses: Tensor) -> Array:
        """The proposals, with what they leave split equally, and shifted so that a loss of 0 gives every agent 0."""
        losses = torch.cat([losses.new_zeros(1), losses])
        proposals = self.proposals(losses).cpu()
        shares = proposals + (losses - proposals.sum(dim=1))[:, None] / len(self.measures)
        return (shares[1:] - shares[0]).numpy()

    def monitor(self) -> dict[str, float]:
        return progress(self.watched, self.measures, averaged([self]))

    def rate_factor(self, step: int) -> float:
        return 1.0  # The published plateau schedule waits 1,000 epochs, and a run has at most 300.


def averaged(members: Sequence[PaperAllocator]) -> Allocation:
    """The ensemble's mean allocation. Free networks need not be monotone, so a falling share is held level."""
    knots = members[0].knots
    shares = np.mean([member.shares(knots) for member in members], axis=0)
    rises = np.diff(shares, axis=0).clip(np.finfo(float).tiny)
    return Allocation(knots.numpy(), rises / rises.sum(axis=1, keepdims=True))
