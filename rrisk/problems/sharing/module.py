"""The LightningModule that learns who bears each layer of a loss, and the published recipe beside it.

Source: Burzoni, Doldi and Monzio Compagnoni (2023), "Risk Sharing with Deep Neural Networks". Their recipe draws fresh
batches here, where they cycle through one sample. Under DDP the ranks' batches are gathered before a risk is taken, so
the objective is that of one device, and more devices do not speed it up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array, choice, count
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.functions.measures.built_in import RiskMeasure, mass_above
from rrisk.problems.sharing.certificate import bound_from
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.networks import Allocation
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.repair import capital, integrated, polished, simplified, total_risk
from rrisk.problems.sharing.result import outcome
from rrisk.training.module import RiskModule
from rrisk.training.networks import MLP, user_network
from rrisk.training.settings import Settings


@dataclass(frozen=True, kw_only=True)
class AllocatorSettings(Settings):
    """The shares are linear between at most `knots` losses. A batch has one loss from each of its strata."""

    knots: int
    width: int
    depth: int
    polish_steps: int

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in {"batch_size": 16, "knots": 16, "width": 1, "depth": 1, "polish_steps": 0}.items():
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name), at_least=least))


@dataclass(frozen=True, kw_only=True)
class EnsembleSettings(Settings):
    """`ensemble` sets of networks are trained from different starts, and their allocations averaged."""

    activation: str
    ensemble: int
    width: int
    depth: int

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("solver.activation", self.activation, ("relu", "tanh", "linear"))
        for name in ("ensemble", "width", "depth"):
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name)))


PRESETS = {
    "neural": AllocatorSettings(
        steps=600, batch_size=2048, learning_rate=0.01, knots=384, width=32, depth=2, polish_steps=600
    ),
    # Appendix A of the paper: 300 epochs of 100 batches.
    "paper": EnsembleSettings(
        steps=30_000, batch_size=1000, learning_rate=1e-6, activation="relu", ensemble=3, width=100, depth=3
    ),
}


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
        self.law = SortedLaw(problem.sample) if _law is None else _law  # An ensemble shares one.
        if len(self.law) == 1:
            raise InputError("The loss is sure, so every split is optimal and nothing is learned. Use rrisk.solve.")
        self.measures = list(problem.measures.values())
        self.published = self.solver == "paper"
        self.takes_float64 = not self.published
        self.stage = f"member {self.fit_index + 1}" if self.published else "allocator"
        self.scale = self.law.deviation()
        self.strata = Strata(self.law)
        self.watched = self.law.coarsened(4096 if self.published else 4 * self.settings.batch_size)
        atoms = self.law.landmarks(4096 if self.published else self.settings.knots)
        self.register_buffer("knots", self.law.losses[atoms], persistent=False)
        self.register_buffer("features", _features(self.law, atoms), persistent=False)
        agents = len(self.measures)
        with self.seeded():
            if self.published:
                self.networks = FreeNetworks(self._layers(1, 1, self.settings.activation) for _ in range(agents))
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
            return _averaged([self.networks], self.knots)
        return Allocation(self.knots.cpu().numpy(), self.slopes().cpu().numpy())

    def draw(self, rng: np.random.Generator, size: int) -> Any:
        return self.strata.quantile_above(rng.random(size)) if self.published else self.strata(rng, size)

    def objective(self, batch: Any) -> Tensor:
        if self.published:
            return symmetrised(self.measures, self.gathered(batch), self.gathered(self.networks(batch)))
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
            return self.ensemble_bracket([self])
        learned = self.allocation()
        allocation = polished(self.law, self.measures, learned, self.settings.polish_steps)
        lower, tails = bound_from(self.law, self.measures, allocation)
        result = outcome(self.problem, self.law, simplified(self.law, self.measures, allocation), lower, tails)
        return replace(result, details={"capital_before_polishing": capital(self.law, self.measures, learned)})

    @torch.no_grad()
    def ensemble_bracket(self, members: Sequence["RiskAllocator"]) -> Result:
        """For `solver="paper"`: the bracket of the members' mean allocation, their losses (20), and their spread."""
        law = self.law
        ensemble = [member.networks for member in members]
        allocation = _averaged(ensemble, self.knots)
        result = outcome(self.problem, law, allocation, *bound_from(law, self.measures, allocation))
        values = []
        for networks in ensemble:
            proposals = torch.cat([networks(chunk) for chunk in law.losses.split(2**14)])
            values.append(float(symmetrised(self.measures, law.losses, proposals, law.weights)))
        losses = result.tables["shares"]["loss"].to_numpy()
        spread = np.std([networks.shares(torch.tensor(losses)).numpy() for networks in ensemble], axis=0)
        table = pd.DataFrame({"loss": losses, **dict(zip(self.problem.measures, spread.T, strict=True))})
        mean, std = float(np.mean(values)), float(np.std(values))
        return replace(
            result,
            notes=(
                *result.notes,
                f"The paper's loss (20) over {len(values)} members: mean {mean:.7g}, spread {std:.2g}.",
            ),
            details={"ensemble": {"losses": values, "mean": mean, "std": std}},
            tables=result.tables.with_tables(ensemble_spread=table),
        )

    def multipliers(self) -> list[nn.Parameter]:
        return [] if self.published else [self.offsets]

    def default_optimizer(self) -> torch.optim.Optimizer:
        if self.published:
            return super().default_optimizer()
        # Gradients fade as the softmax saturates: a short memory and a tiny eps keep the steps from fading with them.
        rate = self.settings.learning_rate
        groups = [{"params": self.network.parameters()}, {"params": [self.offsets], "lr": 3 * rate}]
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
        """The losses that have these masses above them."""
        return self.law.losses.numpy()[len(self.law) - np.searchsorted(self._above, mass, side="right")]

    def _cut(self, size: int) -> tuple[Array, Array, Array]:
        starts = self.law.landmarks(size)
        mass = np.add.reduceat(self.law.weights.numpy(), starts)
        floor = self._above[len(self.law) - np.append(starts[1:], len(self.law))]
        rows = np.sort(np.arange(size) % len(starts))  # Spare rows draw from a stratum again, and split its mass.
        return floor[rows], mass[rows], (mass / np.bincount(rows))[rows]


class FreeNetworks(nn.ModuleList):
    """One member of the ensemble: a network for each agent."""

    def forward(self, losses: Tensor) -> Tensor:
        """The proposed shares (n, agents), which need not add up. The networks work on gains, as in the paper."""
        gains = -losses.float()[:, None]
        return -torch.cat([network(gains) for network in self], dim=1).double()

    def shares(self, losses: Tensor) -> Tensor:
        """The proposals, with what they leave split equally, and shifted so that a loss of 0 gives every agent 0."""
        losses = torch.cat([losses.new_zeros(1), losses])
        proposals = self(losses)
        shares = proposals + (losses - proposals.sum(dim=1))[:, None] / len(self)
        return shares[1:] - shares[0]


def symmetrised(
    measures: Sequence[RiskMeasure], losses: Tensor, proposals: Tensor, weights: Tensor | None = None
) -> Tensor:
    """The mean total risk when each agent in turn takes what the others' proposals leave. For two it is (20)."""
    remainder = losses - proposals.sum(dim=1)
    terms = [
        (len(measures) - 1) * measure(own, weights) + measure(own + remainder, weights)
        for measure, own in zip(measures, proposals.T, strict=True)
    ]
    return torch.stack(terms).mean()


@torch.no_grad()
def _averaged(members: Sequence[FreeNetworks], knots: Tensor) -> Allocation:
    """The ensemble's mean allocation. Free networks need not be monotone, so a falling share is held level."""
    shares = np.mean([member.shares(knots).cpu().numpy() for member in members], axis=0)
    rises = np.diff(shares, axis=0).clip(np.finfo(float).tiny)
    return Allocation(knots.cpu().numpy(), rises / rises.sum(axis=1, keepdims=True))
