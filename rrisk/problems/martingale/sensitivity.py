"""Small uncertainty under the martingale constraint: the margin to second order, and the best coin flip along the
direction of maximal curvature.

Nendel and Sgarabottolo (2024), Theorem 2.9 and Corollary 2.11.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.functions.base import Loss
from rrisk.functions.penalties import WassersteinPenalty
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.sizes import best_distance

MOST_DIMENSIONS = 20  # The Hessian costs a backward pass for each, and an eigenproblem for each scenario.


def curvature_figures(
    payoff: Loss, sign: int, x: Array, weights: Array, penalty: WassersteinPenalty
) -> dict[str, float]:
    """`second_order_margin` is the theorem's expansion, and `curvature_margin` is attained by the coin flip.

    Empty where the theorem does not apply: at an order of 2 or less, or if the payoff has kinks or no curvature.
    """
    dimension = x.shape[1]
    kinked = payoff.pieces(dimension) is not None or payoff.profile(dimension) is not None or payoff.convex_in_prices
    if kinked or penalty.order <= 2 or dimension > MOST_DIMENSIONS:
        return {}
    hessians = np.concatenate([_hessians(payoff, x[rows]) for rows in chunks(len(x), 4 * dimension**2)])
    if not np.isfinite(hessians).all() or not hessians.any():
        return {}
    values, vectors = np.linalg.eigh(sign * hessians)
    largest = float(values.max())
    if largest <= 0:
        return {"second_order_margin": 0.0, "curvature_margin": 0.0}
    lengths = (values[:, -1].clip(0) / largest) ** (1 / (penalty.order - 2))
    moment = float(weights @ lengths**penalty.order)
    typical, expansion = penalty.best_move(largest / 2 * moment ** (1 - 2 / penalty.order), degree=2)
    field = vectors[..., -1] * lengths[:, None] / moment ** (1 / penalty.order)
    start = payoff.values(x)

    def gain(distance: float) -> float:
        flipped = (payoff.values(x + distance * field) + payoff.values(x - distance * field)) / 2
        return sign * float(weights @ (flipped - start))

    distance = best_distance(gain, penalty, typical) if 0 < typical < math.inf else 0.0
    attained = gain(distance) - float(penalty(distance**penalty.order))
    return {"second_order_margin": sign * expansion, "curvature_margin": sign * attained}


def _hessians(payoff: Loss, x: Array) -> Array:
    def gradient(values: torch.Tensor) -> torch.Tensor:
        if not values.requires_grad:
            return torch.zeros_like(points)
        return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0]

    with torch.enable_grad():
        points = torch.tensor(x, requires_grad=True)
        try:
            return torch.stack([gradient(slope) for slope in gradient(payoff(points)).T], 1).detach().numpy()
        except (RuntimeError, NotImplementedError):  # Torch has no second derivative for some operations.
            return np.full((*x.shape, x.shape[1]), math.nan)
