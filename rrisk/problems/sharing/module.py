"""The LightningModule that learns who bears each layer of a loss."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.functions.measures.built_in import mass_above
from rrisk.problems.sharing import paper
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import bound_from
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.refine import capital, integrated, polished, simplified, total_risk
from rrisk.problems.sharing.result import outcome
from rrisk.problems.sharing.settings import PRESETS
from rrisk.problems.sharing.strata import Strata
from rrisk.training.architectures import MLP
from rrisk.training.module import RiskModule
from rrisk.training.networks import user_network

OFFSET_RATE = 3.0  # The cells' own terms learn this much faster than the network.


class RiskAllocator(RiskModule):
    """Learns the shares `X_i = f_i(L)` of a `Sharing` problem, by descent on the total capital `Σ ρ_i(f_i(L))`.

    The range of the loss is cut into cells. `network(3, agents)` sees a cell's place by probability, by log probability
    and by value. A softmax of its outputs, plus a free term for each cell, gives each agent's fraction of a further
    unit of loss there. So the shares rise with the loss and add up to it at every step.

    With `solver="paper"` it is one member of the ensemble of Burzoni, Doldi and Monzio Compagnoni (2023): a free
    `network(1, 1)` for each agent, trained on their symmetrised loss (20).

    It takes the arguments of `RiskModule`, and logs `val_loss`, `attained`, `dual` and `gap`.

    Examples:
        >>> problem = Sharing([0, 1, 2, 9], [{"kind": "es", "level": 0.5}, {"kind": "entropic", "tolerance": 2}])
        >>> RiskAllocator(problem)(torch.tensor([1.0, 5.0])).sum(-1).round().tolist()
        [1.0, 5.0]
    """

    problem_type = Sharing
    presets = PRESETS
    knots: Tensor
    features: Tensor

    def __init__(self, problem: Sharing, *, _law: SortedLaw | None = None, **options: Any) -> None:
        super().__init__(problem, **options)
        self.law = SortedLaw(problem.sample) if _law is None else _law
        if len(self.law) == 1:
            raise InputError("The loss is sure, so every split is optimal and nothing is learned. Use rrisk.solve.")
        self.measures = list(problem.measures.values())
        self.published = self.solver == "paper"
        self.takes_float64 = not self.published
        self.stage = f"member {self.fit_index + 1}" if self.published else "allocator"
        self.scale = self.law.deviation()
        self.strata = Strata(self.law)
        self.watched = self.law.coarsened(paper.KNOTS if self.published else 4 * self.settings.batch_size)
        atoms = self.law.landmarks(paper.KNOTS if self.published else self.settings.knots)
        self.register_buffer("knots", self.law.losses[atoms], persistent=False)
        self.register_buffer("features", _features(self.law, atoms), persistent=False)
        agents = len(self.measures)
        with self.seeded():
            if self.published:
                self.networks = paper.FreeNetworks(self._layers(1, 1, self.settings.activation) for _ in range(agents))
            else:
                self.network = self._layers(self.features.shape[1], agents, "silu")
                # A free term for each cell lets a kink be sharp, which a smooth network is slow to learn.
                self.offsets = nn.Parameter(torch.zeros(len(atoms) - 1, agents, dtype=torch.float64))

    def forward(self, losses: Tensor) -> Tensor:
        """The shares (n, agents) of the losses (n,), before polishing. A loss of 0 gives every agent 0."""
        losses = losses.to(self.knots)
        if self.published:
            return self.networks.shares(losses)
        shares = integrated(self.knots, self.slopes(), torch.cat([losses.new_zeros(1), losses])).T
        return shares[1:] - shares[0]

    def slopes(self) -> Tensor:
        """Each agent's fraction (cells, agents) of a further unit of loss."""
        precision = next(self.network.parameters(), self.features).dtype
        return (self.network(self.features.to(precision)) + self.offsets).softmax(dim=1)

    @torch.no_grad()
    def allocation(self) -> Allocation:
        """The present rule."""
        if self.published:
            return paper.averaged([self.networks], self.knots)
        return Allocation(self.knots.cpu().numpy(), self.slopes().cpu().numpy())

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        return self.strata.quantile_above(rng.random(size)) if self.published else self.strata(rng, size)

    def objective(self, batch: Any) -> Tensor:
        if self.published:
            return paper.symmetrised(self.measures, self.gathered(batch), self.gathered(self.networks(batch)))
        # Risk is not a mean, so it is taken of the global batch. The network's cost does not depend on the batch,
        # which leaves nothing to gain from gathering shares, with their gradients, in place of the losses.
        losses, weights = self.gathered(torch.stack(batch, dim=1)).unbind(dim=1)
        losses, order = losses.sort(stable=True)
        weights = weights[order] / weights.sum()
        shares = integrated(self.knots, self.slopes(), losses)
        risk = total_risk(self.measures, shares, weights, mass_above(weights))
        return (risk + self.knots[0] - weights @ losses) / self.scale

    def monitor(self) -> dict[str, float]:
        allocation = self.allocation()
        attained = capital(self.watched, self.measures, allocation)
        dual = bound_from(self.watched, self.measures, allocation)[0]
        return {"attained": attained, "dual": dual, "gap": (attained - dual) / (max(abs(attained), abs(dual)) or 1.0)}

    def bracket(self) -> Result:
        if self.published:
            return paper.ensemble_result(self.problem, self.law, [self.networks], self.knots)
        learned = self.allocation()
        allocation = polished(self.law, self.measures, learned, self.settings.polish_steps)
        lower, tails = bound_from(self.law, self.measures, allocation)
        result = outcome(self.problem, self.law, simplified(self.law, self.measures, allocation), lower, tails)
        return replace(result, details={"capital_before_polishing": capital(self.law, self.measures, learned)})

    def multipliers(self) -> list[nn.Parameter]:
        return [] if self.published else [self.offsets]

    def default_optimizer(self) -> torch.optim.Optimizer:
        if self.published:
            return super().default_optimizer()
        # Gradients fade as the softmax saturates: a short memory and a tiny eps keep the steps from fading with them.
        rate = self.settings.learning_rate
        groups = [{"params": self.network.parameters()}, {"params": [self.offsets], "lr": OFFSET_RATE * rate}]
        return torch.optim.Adam(groups, lr=rate, betas=(0.9, 0.95), eps=1e-14, fused=True)

    def rate_factor(self, step: int) -> float:
        # The published plateau schedule waits 1,000 epochs, and a run has at most 300.
        return 1.0 if self.published else super().rate_factor(step)

    @property
    def checks(self) -> int:
        return 40 if self.published else 20

    def _layers(self, inputs: int, outputs: int, activation: str) -> nn.Module:
        if self.network_factory is not None:
            return user_network(self.network_factory, inputs, outputs)
        layers = MLP(self.settings.width, self.settings.depth, activation)(inputs, outputs)
        return layers if self.published else layers.double()


def _features(law: SortedLaw, atoms: np.ndarray) -> Tensor:
    """Each cell's place by probability, by log probability and by value, free of units."""
    survival = law.survival[(atoms[:-1] + atoms[1:] - 1) // 2]
    middles = (law.losses[atoms[:-1]] + law.losses[atoms[1:]]) / 2
    position = torch.asinh((middles - law.weights @ law.losses) / law.deviation())
    return torch.stack([4 * survival - 2, survival.log() / 4, position], dim=1)
