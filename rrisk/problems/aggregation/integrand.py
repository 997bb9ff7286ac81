"""The function f of one scenario whose mean the learned solvers maximise, and what their searches share.

    a mean:      f(y) = ± loss(y)
    worst ES:    f(y) = τ + (loss(y) - τ)⁺ / mass, the larger of two pieces, at the τ that makes the dual least
    best ES:     the negative of that, at the model's own quantile

The form of ES is Rockafellar and Uryasev's. For potentials h and a multiplier λ, the dual's value at a scenario x is
Σ h_i(x_i) + sup_y [f(y) - Σ h_i(y_i) - λ c(x, y)]. Arrays of such suprema have the shape (pieces, scenarios).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.base import Loss, require_finite
from rrisk.functions.checked import CheckedLoss
from rrisk.functions.tails import Tail, upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.models import Plan
from rrisk.problems.measures import DualLine
from rrisk.training.ranks import split_rows, work_device


@dataclass(frozen=True)
class Integrand:
    discrete: DiscreteProblem
    side: str

    @property
    def sign(self) -> int:
        return SIGNS[self.side]

    @property
    def two_pieces(self) -> bool:
        """Worst ES is the larger of τ and τ + (loss - τ) / mass, so τ can be solved for after the suprema."""
        return self.discrete.mass is not None and self.side == "worst"

    def of(self, losses: Any, threshold: Any) -> Any:
        """For arrays and tensors alike."""
        if self.discrete.mass is None:
            return self.sign * losses
        return self.sign * (threshold + (losses - threshold).clip(0, None) / self.discrete.mass)

    def threshold(self, losses: Array, weights: Array) -> float:
        return 0.0 if self.discrete.mass is None else upper_tail(losses, weights, self.discrete.mass).threshold

    def joined(self, suprema: Array) -> tuple[Array, np.ndarray]:
        """From each piece's supremum, each scenario's supremum at the best τ, and its piece."""
        if not self.two_pieces:
            return suprema.max(0), suprema.argmax(0)
        weights, mass = self.discrete.weights, self.discrete.tail
        excess = suprema[1:].max(0) - suprema[0]
        tail = upper_tail(excess, weights, mass)
        pieces = np.zeros(len(excess), dtype=int)
        pieces[tail.rows] = whole_rows(tail, weights) * (1 + suprema[1:, tail.rows].argmax(0))
        return suprema[0] + mass * tail.threshold + np.maximum(excess - tail.threshold, 0), pieces


def whole_rows(tail: Tail, weights: Array) -> np.ndarray:
    """Which of the tail's rows count as inside it, if none may be split. Tied rows take turns."""
    return np.diff(np.floor(np.cumsum(tail.masses / weights[tail.rows]) + 0.5), prepend=0) > 0


def affine_pieces(discrete: DiscreteProblem, side: str) -> tuple[Array, Array] | None:
    """Slopes and intercepts, in centred risks, of the integrand's pieces; None if it has no such form.

    Under ES the first piece is the flat one below the threshold.
    """
    pieces = discrete.structure.pieces
    if side != "worst" or pieces is None or not (discrete.cost.separable and discrete.univariate):
        return None
    slopes = pieces[0]
    intercepts = pieces[1] + slopes @ discrete.means
    if discrete.mass is None:
        return slopes, intercepts
    return np.vstack([np.zeros(discrete.dimension), slopes / discrete.mass]), np.append(0.0, intercepts / discrete.mass)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The dual of a mean or the worst ES from `suprema` that a search found. It may have missed better moves.

    The `potentials` are given at the scenarios, as (scenarios, blocks).
    """

    discrete: DiscreteProblem
    side: str
    potentials: Array
    multiplier: float
    suprema: Array

    def line(self) -> DualLine:
        influence = Integrand(self.discrete, self.side).joined(self.suprema)[0]
        return DualLine(self.multiplier, float(self.discrete.weights @ influence), influence)

    def raised(self, plan: Plan) -> Self:
        """With the plan's moves tried too. By weak duality the line then passes above that plan."""
        discrete = self.discrete
        integrand = Integrand(discrete, self.side)
        arrivals = discrete.combined(discrete.places, plan.donors)
        rises = (np.take_along_axis(self.potentials, plan.donors, 0) - self.potentials[plan.sources]).sum(1)
        charges = rises + self.multiplier * discrete.cost.of(arrivals - discrete.places[plan.sources])
        gains = integrand.sign * discrete.loss.values(plan.risks(discrete)) / (discrete.mass or 1.0)
        suprema = self.suprema.copy()
        np.maximum.at(suprema[-1], plan.sources, gains - charges)
        if integrand.two_pieces:
            np.maximum.at(suprema[0], plan.sources, -charges)
        return replace(self, suprema=suprema)


def tried_losses(loss: Loss, points: Tensor) -> Tensor:
    """With no gradient, and no copy to the host: a checked loss examines only the calls made under `no_grad`."""
    with torch.enable_grad():
        return loss(points.detach()).detach()


def shared_losses(loss: Loss, risks: Array) -> Array:
    """`loss.values`, on the fit's device and shared among its ranks. A built-in loss is cheaper than the journey."""

    def on_device(rows: Array) -> Array:
        with torch.no_grad():
            return require_finite(loss(torch.from_numpy(np.array(rows)).to(work_device())).cpu().numpy(), rows)

    return split_rows(on_device, risks) if isinstance(loss, CheckedLoss) else loss.values(risks)


def shared_gradient(loss: Loss, risks: Array) -> Array:
    return split_rows(loss.gradient, risks) if isinstance(loss, CheckedLoss) else loss.gradient(risks)
