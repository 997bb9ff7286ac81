"""The allocator: a network gives the agents' slopes on each cell of the loss, and the shares are their integrals."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.functions.measures import RiskMeasure
from rrisk.functions.measures.base import mass_above
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import bound_from
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.refine import capital, integrated, total_risk
from rrisk.problems.sharing.settings import AllocatorSettings
from rrisk.training.module import RiskModule
from rrisk.training.networks import mlp

OFFSET_RATE = 3.0  # The cells' own terms learn this much faster than the network.


class Allocator(RiskModule):
    """The slopes are a softmax over the agents, so the shares rise with the loss and add up to it at every step."""

    knots: Tensor
    features: Tensor

    def __init__(self, law: SortedLaw, measures: Sequence[RiskMeasure], settings: AllocatorSettings) -> None:
        super().__init__(settings)
        self.measures, self.scale = list(measures), law.deviation()
        self.watched = law.coarsened(4 * settings.batch_size)
        atoms = law.landmarks(settings.knots)
        self.register_buffer("knots", law.losses[atoms], persistent=False)
        self.register_buffer("features", _features(law, atoms), persistent=False)
        self.network = mlp(self.features.shape[1], len(measures), settings.width, settings.depth, nn.SiLU).double()
        # A free term for each cell lets a kink be sharp, which a smooth network is slow to learn.
        self.offsets = nn.Parameter(torch.zeros(len(atoms) - 1, len(measures), dtype=torch.float64))

    def slopes(self) -> Tensor:
        return (self.network(self.features) + self.offsets).softmax(dim=1)

    def objective(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        # Risk is not a mean, so it is taken of the global batch. The network's cost does not depend on the batch,
        # which leaves nothing to gain from gathering shares, with their gradients, in place of the losses.
        losses, weights = self.gathered(torch.stack(batch, dim=1)).unbind(dim=1)
        losses, order = losses.sort(stable=True)
        weights = weights[order] / weights.sum()
        shares = integrated(self.knots, self.slopes(), losses)
        risk = total_risk(self.measures, shares, weights, mass_above(weights))
        return (risk + self.knots[0] - weights @ losses) / self.scale

    def allocation(self) -> Allocation:
        return Allocation(self.knots.cpu().numpy(), self.slopes().detach().cpu().numpy())

    def monitor(self) -> dict[str, float]:
        return progress(self.watched, self.measures, self.allocation())

    def make_optimizer(self) -> torch.optim.Optimizer:
        # Gradients fade as the softmax saturates: a short memory and a tiny eps keep the steps from fading with them.
        rate = self.settings.learning_rate
        groups = [{"params": self.network.parameters()}, {"params": [self.offsets], "lr": OFFSET_RATE * rate}]
        return torch.optim.Adam(groups, lr=rate, betas=(0.9, 0.95), eps=1e-14, fused=True)


def progress(law: SortedLaw, measures: Sequence[RiskMeasure], allocation: Allocation) -> dict[str, float]:
    attained, dual = capital(law, measures, allocation), bound_from(law, measures, allocation)[0]
    return {"attained": attained, "dual": dual, "gap": (attained - dual) / (max(abs(attained), abs(dual)) or 1.0)}


class Strata:
    """Draws one loss from each stratum, weighted by the stratum's mass.

    The strata narrow to single losses in the tail, so every batch holds the extremes that drive an entropic risk.
    """

    def __init__(self, law: SortedLaw) -> None:
        self.law = law
        self._above = np.append(0, law.survival.numpy()[::-1])  # Increasing: the mass above each atom, from the top.
        self._strata: dict[int, tuple[Array, Array, Array]] = {}

    def __call__(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        if size not in self._strata:
            self._strata[size] = self._cut(size)
        floor, mass, weights = self._strata[size]
        return self.quantile_above(floor + mass * rng.random(size)), weights

    def quantile_above(self, mass: Array) -> Array:
        return self.law.losses.numpy()[len(self.law) - np.searchsorted(self._above, mass, side="right")]

    def _cut(self, size: int) -> tuple[Array, Array, Array]:
        starts = self.law.landmarks(size)
        mass = np.add.reduceat(self.law.weights.numpy(), starts)
        floor = self._above[len(self.law) - np.append(starts[1:], len(self.law))]
        rows = np.sort(np.arange(size) % len(starts))  # Spare rows draw from a stratum again, and split its mass.
        return floor[rows], mass[rows], (mass / np.bincount(rows))[rows]


def _features(law: SortedLaw, atoms: np.ndarray) -> Tensor:
    """Each cell's place by probability, by log probability and by value, free of units."""
    survival = law.survival[(atoms[:-1] + atoms[1:] - 1) // 2]
    middles = (law.losses[atoms[:-1]] + law.losses[atoms[1:]]) / 2
    position = torch.asinh((middles - law.weights @ law.losses) / law.deviation())
    return torch.stack([4 * survival - 2, survival.log() / 4, position], dim=1)
