"""The paper's relaxation of the dual, and the callbacks that move its γ, λ and τ between gradient steps.

    minimise over h and g:   φ*(λ) + Σ E h_i + E g + E_θ β_γ(f(y) - Σ h_i(y_i) - g(x) - λ c(x, y))

A network g stands for the supremum over y. Where it is too low, the penalty β_γ is paid under a sampling measure θ of
pairs (x, y). The learned law has the density β_γ' with respect to θ. The value is biased for a finite γ, and is no
bound. `DualTransport` brings the callbacks. To change one, give the Trainer a subclass of it, which takes its place.

Source: Eckstein, Kupper and Pohl, Robust risk aggregation with neural networks (2020), sections 2.2 and 3.
"""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.duals import AggregationDual, LearnedLaw
from rrisk.problems.aggregation.networks import BlockNetworks
from rrisk.problems.measures import DualLine
from rrisk.training.module import RiskModule
from rrisk.training.networks import MLP


class PenalisedDual(AggregationDual):
    """γ, λ and τ are buffers, which the callbacks move."""

    potentials_type = BlockNetworks
    gamma: Tensor
    multiplier: Tensor
    threshold: Tensor
    sums: Tensor

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        discrete, settings = self.discrete, self.settings
        self.g = self.potentials.layers_for(discrete.dimension, 1, MLP(settings.width * discrete.dimension, 4, "relu"))
        self._ends = np.cumsum(discrete.weights)
        self.unit, self.cost_unit = float(self.potentials.unit), 1.0
        if settings.standardise:
            self.cost_unit = discrete.largest_cost / 2**discrete.cost.exponent or 1.0
        multiplier = self.penalty.fixed_multiplier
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
        on_marginals = self._potentials_sum(clean) if self.settings.sampling == "third" else potentials_sum
        return (on_marginals + g + penalties).mean()

    def law(self, discrete: DiscreteProblem) -> LearnedLaw:
        """Draws from the learned law, by weighting several y from θ for each scenario."""
        rng, found = np.random.default_rng(0), []
        tries = 32 if discrete is self.discrete else 8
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
        return LearnedLaw(
            learned, DualLine(self.transport_multiplier(), float(discrete.weights @ influence), influence), figures
        )

    def _rows(self, rng: np.random.Generator, shape: int | tuple[int, int]) -> np.ndarray:
        return np.searchsorted(self._ends, rng.random(shape)).clip(max=len(self._ends) - 1)

    def _pairs(self, origin: DiscreteProblem, rows: np.ndarray, rng: np.random.Generator) -> tuple[Array, ...]:
        """x, then y from θ given x, y without noise, and the scaled loss and cost.

        θ_product draws each block of y afresh. θ_half keeps y = x half the time; θ_third adds noise, a tenth of
        a standard deviation, to half of those.
        """
        discrete, sampling = self.discrete, self.settings.sampling
        origins, kinds = origin.values[rows], rng.random((len(rows), 1))
        fresh = discrete.combined(discrete.values, self._rows(rng, (len(rows), len(discrete.blocks))))
        targets = clean = fresh if sampling == "product" else np.where(kinds < 0.5, fresh, origins)
        if sampling == "third":
            noisy = clean + (kinds > 0.75) * 0.1 * discrete.deviations * rng.normal(size=clean.shape)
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

    def _penalty(self, slack: Tensor, cap: float = 8.0) -> tuple[Tensor, Tensor]:
        """β_γ and its derivative."""
        if self.settings.penalty == "quadratic":
            excess = slack.relu()
            return self.gamma * excess**2, 2 * self.gamma * excess.detach()
        # exp(γx - 1) / γ, continued along its tangent where it would overflow.
        exponent = self.gamma * slack - 1
        capped = exponent.clamp(max=cap).exp()
        return capped * (1 + (exponent - cap).relu()) / self.gamma, capped.detach()


class GammaSchedule(Callback):
    """Raises the penalty's weight: γ = gamma_start (gamma / gamma_start)^p, with p from 0 to 1.

    p reaches 1 after three quarters of the Trainer's steps. With no `gamma_start`, γ stays at `gamma`.
    """

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        settings = module.settings
        if module.is_penalised and settings.gamma_start is not None:
            progress = min(trainer.global_step / (0.75 * module.planned_steps), 1.0)
            module.dual.gamma.fill_(settings.gamma_start * (settings.gamma / settings.gamma_start) ** progress)


class LambdaUpdate(Callback):
    """Steps the transport multiplier: λ += lambda_rate (the learned law's cost - the radius).

    It does so every `lambda_every` steps after the first `lambda_wait`, with the cost averaged since the last time and
    over all ranks. Eckstein, Kupper and Pohl (2020), section 3.2.
    """

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        every = module.in_steps("lambda_every")
        if not module.is_penalised or step % every:
            return
        dual = module.dual
        if step > module.in_steps("lambda_wait") and dual.penalty.fixed_multiplier is None:
            # Reading λ waits for the device, and a radius does not depend on it.
            multiplier = 0.0 if isinstance(dual.penalty, Ball) else dual.transport_multiplier()
            allowed = dual.penalty.budget(multiplier) / dual.cost_unit
            overspent = dual.sums[0] / (every * trainer.accumulate_grad_batches) - allowed
            dual.multiplier.add_(_step(module, module.settings.lambda_rate, overspent)).clamp_(min=0)
        dual.sums[0] = 0


class TauUpdate(Callback):
    """Steps the threshold of ES: τ += tau_rate (the learned law's mass above τ / (1 - level) - 1).

    It does so every `tau_every` steps after the first `tau_wait`. Eckstein, Kupper and Pohl (2020), section 3.2.
    """

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        every = module.in_steps("tau_every")
        if not module.is_penalised or step % every:
            return
        dual = module.dual
        if step > module.in_steps("tau_wait") and dual.discrete.mass is not None:
            too_heavy = dual.sums[1] / (every * trainer.accumulate_grad_batches) / dual.discrete.mass - 1
            dual.threshold.add_(_step(module, module.settings.tau_rate, too_heavy))
        dual.sums[1] = 0


def _step(module: Any, rate: float, gradient: Tensor) -> Tensor:
    """The rate decays with the optimiser's. Early densities are wild, so the gradient is clipped."""
    return rate * module.rate_factor(module.global_step) * gradient.clamp(-10.0, 10.0)
