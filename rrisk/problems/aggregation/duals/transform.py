"""The dual with the supremum over y taken outright."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.certificate.affine import affine_pieces
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.duals.base import Dual
from rrisk.problems.aggregation.networks import KnotPotentials
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.module import RiskModule
from rrisk.training.settings import NetworkFactory


class TransformDual(Dual):
    """The supremum is taken, so g, γ and the sampling measure drop out. λ is trained with the potentials."""

    potentials: KnotPotentials

    def __init__(
        self,
        discrete: DiscreteProblem,
        side: str,
        penalty: TransportPenalty,
        settings: DualSettings,
        network: NetworkFactory | None,
    ) -> None:
        super().__init__(discrete, side, penalty, settings)
        self.potentials = KnotPotentials.scaled_to(discrete, settings.width, network)
        low, high = self._slope_range()
        self.knot_rows = self.potentials.place_knots(discrete, low, high)
        self.log_multiplier = nn.Parameter(torch.zeros(()))
        self._first_multiplier = penalty.fixed_multiplier or self._multiplier_guess((high - low) / 2)
        self.pick = _importance_sampler(discrete)

    def transport_multiplier(self) -> float:
        return self.penalty.fixed_multiplier or float(self.scaled_multiplier().detach()) * self.discrete.scale

    def scaled_multiplier(self) -> Tensor:
        speed = 3.0 if self.penalty.fixed_multiplier is None else 0.0
        return self._first_multiplier / self.discrete.scale * (speed * self.log_multiplier).exp()

    def adam_betas(self, steps: int) -> tuple[float, float]:
        return 0.8, 0.95  # A short memory of gradient sizes lets λ fall to 0 when the radius does not bind.

    def total(self, module: RiskModule, suprema: Tensor, weights: Tensor, multiplier: Tensor) -> Tensor:
        """The dual value from each piece's supremum, Σ h_i(x_i) included, as (scenarios, pieces)."""
        rows = module.gathered(torch.cat([suprema, weights[:, None]], 1))
        suprema, weights = rows[:, :-1], rows[:, -1].detach() / rows[:, -1].detach().sum()
        scale = self.discrete.scale
        value = (
            0 * multiplier
            if self.penalty.fixed_multiplier
            else self.penalty.conjugate(multiplier.double() * scale).float() / scale
        )
        if self.discrete.mass is None or not self.integrand.two_pieces:
            return value + weights @ suprema.amax(1)
        excess = suprema[:, 1:].amax(1) - suprema[:, 0]
        shares, threshold = tail_shares(excess.detach(), weights, self.discrete.mass)
        module.record(tau=(threshold * self.discrete.mass * scale + self.centre))
        return value + weights @ suprema[:, 0] + shares @ excess

    def _slope_range(self) -> tuple[Array, Array]:
        """Optimal potentials are no steeper than the integrand."""
        discrete = self.discrete
        rows = discrete.quantile_rows(np.linspace(0.02, 0.98, 512)).T
        mixed = np.random.default_rng(0).permuted(rows, axis=0)
        gradients = discrete.loss.gradient(np.take_along_axis(discrete.values, np.vstack([rows, mixed]), 0))
        slopes = self.integrand.sign * gradients
        if discrete.mass is not None:
            slopes = np.vstack([slopes / discrete.mass, np.zeros(discrete.dimension)])
        low, high = slopes.min(0), slopes.max(0)
        # Column generation takes over where it knows the true cost of making room. Elsewhere any slope helps.
        is_l1 = discrete.univariate and discrete.cost.separable and discrete.cost.exponent == 1
        least_share = 0.3 if is_l1 and self.side == "worst" and affine_pieces(discrete, self.side) is None else 0.01
        self.is_flat = bool(gradients.any(1).mean() < least_share)
        floor = (
            0.05 * discrete.scale / np.where(discrete.deviations > 0, discrete.deviations, np.inf) / discrete.dimension
        )
        widen = np.maximum(floor - (high - low), 0) / 2
        return low - widen, high + widen

    def _multiplier_guess(self, half_spans: Array) -> float:
        """The multiplier at which moving a typical risk by its deviation just pays."""
        discrete = self.discrete
        reach = (
            np.sqrt(discrete.weights @ (discrete.places - discrete.weights @ discrete.places) ** 2)
            ** discrete.cost.exponent
        )
        multipliers = (half_spans * discrete.deviations)[reach > 0] / reach[reach > 0]
        guess = float(np.median(multipliers)) if len(multipliers) else 1.0
        # The best λ is the penalty's slope at some cost. A start far above the largest would overflow φ*(λ).
        return min(guess, self.penalty.slope(discrete.largest_cost) or guess)


def tail_shares(values: Tensor, weights: Tensor, mass: float) -> tuple[Tensor, Tensor]:
    """The mass that each value gives to the upper tail, and the tail's threshold."""
    descending, order = values.sort(descending=True)
    ahead = weights[order].cumsum(0) - weights[order]
    taken = (mass - ahead).clamp(min=0).minimum(weights[order])
    return torch.zeros_like(weights).scatter(0, order, taken), descending.gather(
        0, (ahead < mass).sum(0, keepdim=True) - 1
    )[0]


def _importance_sampler(
    discrete: DiscreteProblem,
) -> Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]:
    """Draws rows with their weights: evenly spaced along the loss, and more often where it or a risk is extreme."""
    order = np.argsort(discrete.losses, kind="stable")
    beyond = np.empty(len(discrete))
    beyond[order] = np.cumsum(discrete.weights[order][::-1])[::-1]
    for ascending in discrete.orders:
        beyond[ascending] = np.minimum(beyond[ascending], np.cumsum(discrete.weights[ascending][::-1])[::-1])
    boost = np.ones(len(discrete)) if discrete.mass is None else 1 / (beyond + discrete.mass / 4) ** 0.75
    cumulative = np.cumsum((discrete.weights * boost)[order])
    ratios = (cumulative[-1] / boost).astype(np.float32)

    def pick(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        spots = (np.arange(size) + rng.random()) / size * cumulative[-1]
        rows = order[np.searchsorted(cumulative, spots).clip(max=len(order) - 1)]
        return rows, ratios[rows]

    return pick
