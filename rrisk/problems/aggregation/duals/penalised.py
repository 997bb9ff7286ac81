"""The paper's relaxation: the dual constraint is penalised under a sampling measure θ, and g is a network."""

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.duals.base import Coupling, Dual
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.networks import BlockNetworks
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.architectures import MLP
from rrisk.training.module import RiskModule
from rrisk.training.settings import NetworkFactory

_NOISE = 0.1  # Of each risk's deviation, around the diagonal of θ_third.
_CANDIDATES = 32
_EXPONENT_CAP = 8.0


class PenalisedDual(Dual):
    """Minimises φ*(λ) + Σ E h_i + E g + E_θ β_γ(integrand(y) - Σ h_i(y_i) - g(x) - λ c(x, y)).

    The learned law has the density β_γ' with respect to θ. γ, λ and τ are buffers, moved by the callbacks.
    """

    gamma: Tensor
    multiplier: Tensor
    threshold: Tensor
    sums: Tensor

    def __init__(
        self,
        discrete: DiscreteProblem,
        side: str,
        penalty: TransportPenalty,
        settings: DualSettings,
        network: NetworkFactory | None,
    ) -> None:
        super().__init__(discrete, side, penalty, settings)
        self.potentials = BlockNetworks.scaled_to(discrete, settings.width, network, settings.standardise)
        self.g = self.potentials.layers_for(discrete.dimension, 1, MLP(settings.width * discrete.dimension, 4, "relu"))
        self._ends = np.cumsum(discrete.weights)
        self.unit, self.cost_unit = float(self.potentials.unit), 1.0
        if settings.standardise:
            self.cost_unit = discrete.largest_cost / 2**discrete.cost.exponent or 1.0
        multiplier = penalty.fixed_multiplier
        start = settings.lambda_start if multiplier is None else multiplier * self.cost_unit / self.unit
        threshold = (self.integrand.threshold(discrete.losses, discrete.weights) - self.centre) / self.unit
        for name, value in {"gamma": settings.gamma, "multiplier": start, "threshold": threshold}.items():
            self.register_buffer(name, torch.tensor(float(value)))
        self.register_buffer("sums", torch.zeros(2))  # Of the learned law's cost and tail mass, since the last update.

    def transport_multiplier(self) -> float:
        return self.penalty.fixed_multiplier or float(self.multiplier) * self.unit / self.cost_unit

    def adam_betas(self, steps: int) -> tuple[float, float]:
        # The paper's (0.99, 0.995), but a short run must forget its first, large violations sooner.
        forgetting = min(max(40 / steps, 0.01), 0.2)
        return 1 - forgetting, 1 - forgetting / 2

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
        return self._pairs(self.discrete, self._rows(rng, size), rng)

    def objective(self, batch: tuple[Tensor, ...], module: RiskModule) -> Tensor:
        origins, targets, clean, losses, costs = batch
        potentials_sum, g = self._potentials_sum(targets), self._g(origins)
        penalties, densities = self._penalty(self._slack(losses, costs, potentials_sum + g))
        if self.training:
            self.sums += module.global_mean(torch.stack([costs, losses > self.threshold], 1) * densities[:, None])
        # Noise takes y off the marginals, so their integrals use it before the noise.
        return (
            (self._potentials_sum(clean) if self.settings.sampling == "third" else potentials_sum) + g + penalties
        ).mean()

    def coupling(self, discrete: DiscreteProblem) -> Coupling:
        """Draws from the learned law, by weighting several y from θ for each scenario."""
        rng, found = np.random.default_rng(0), []
        tries = _CANDIDATES if discrete is self.discrete else _CANDIDATES // 4
        with torch.no_grad():
            for rows in np.array_split(np.arange(len(discrete)), -(-len(discrete) // 1024)):
                drawn = self._pairs(discrete, np.tile(rows, tries), rng)
                origins, targets, clean, losses, costs = (torch.tensor(part, device=self.device) for part in drawn)
                own, g = self._potentials_sum(origins[: len(rows)]), self._g(origins[: len(rows)])
                slack = self._slack(losses, costs, self._potentials_sum(targets) + g.repeat(tries)).reshape(tries, -1)
                penalties, densities = self._penalty(slack)
                race = densities / densities.new_tensor(rng.exponential(size=slack.shape))
                chosen = torch.where(densities.sum(0) > 0, race.argmax(0), slack.argmax(0))
                picked = clean.reshape(tries, len(rows), -1)[chosen, torch.arange(len(rows), device=self.device)]
                effects = (densities * slack - penalties).mean(0)
                found.append([part.double().cpu() for part in (picked, own + g + penalties.mean(0), effects)])
        learned, values, lifts = (torch.cat(parts).numpy() for parts in zip(*found, strict=True))
        influence = values * self.unit + self.integrand.sign * self.centre
        figures = {"gamma": float(self.gamma), "penalty_effect": float(discrete.weights @ lifts) * self.unit}
        if discrete.mass is not None:
            figures["tau"] = float(self.threshold) * self.unit + self.centre
        return Coupling(
            learned, Line(self.transport_multiplier(), float(discrete.weights @ influence), influence), figures
        )

    def _rows(self, rng: np.random.Generator, shape: int | tuple[int, int]) -> np.ndarray:
        return np.searchsorted(self._ends, rng.random(shape)).clip(max=len(self._ends) - 1)

    def _pairs(self, origin: DiscreteProblem, rows: np.ndarray, rng: np.random.Generator) -> tuple[Array, ...]:
        """x, then y from θ given x, y without noise, and the scaled loss and cost.

        θ_product draws each block of y afresh. θ_half keeps y = x half the time; θ_third adds noise to half of those.
        """
        discrete, sampling = self.discrete, self.settings.sampling
        origins, kinds = origin.values[rows], rng.random((len(rows), 1))
        fresh = np.take_along_axis(
            discrete.values, self._rows(rng, (len(rows), len(discrete.blocks)))[:, discrete.block_of], 0
        )
        targets = clean = fresh if sampling == "product" else np.where(kinds < 0.5, fresh, origins)
        if sampling == "third":
            noisy = clean + (kinds > 0.75) * _NOISE * discrete.deviations * rng.normal(size=clean.shape)
            targets = noisy.clip(*discrete.extremes)
        losses = (discrete.loss.values(targets) - self.centre) / self.unit
        costs = discrete.cost.of(discrete.place(targets) - discrete.place(origins)) / self.cost_unit
        return origins, targets, clean, losses.astype(np.float32), costs.astype(np.float32)

    def _potentials_sum(self, risks: Tensor) -> Tensor:
        return self.potentials.standard(self.potentials.standardised(risks)).sum(1)

    def _g(self, risks: Tensor) -> Tensor:
        return self.g(self.potentials.standardised(risks))[:, 0]

    def _slack(self, losses: Tensor, costs: Tensor, potentials_sum: Tensor) -> Tensor:
        return self.integrand.of(losses, self.threshold) - self.multiplier * costs - potentials_sum

    def _penalty(self, slack: Tensor) -> tuple[Tensor, Tensor]:
        """β_γ and its derivative."""
        if self.settings.penalty == "quadratic":
            excess = slack.relu()
            return self.gamma * excess**2, 2 * self.gamma * excess.detach()
        # exp(γx - 1) / γ, continued along its tangent where it would overflow.
        exponent = self.gamma * slack - 1
        capped = exponent.clamp(max=_EXPONENT_CAP).exp()
        return capped * (1 + (exponent - _EXPONENT_CAP).relu()) / self.gamma, capped.detach()
