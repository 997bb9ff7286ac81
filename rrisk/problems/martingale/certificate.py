"""The dual side at each scenario: what no kernel can gain, shown by the hedge that a given kernel implies."""

from __future__ import annotations

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.exact.lines import grid_ceiling
from rrisk.problems.martingale.exact.pieces import Pieces
from rrisk.problems.martingale.exact.segments import Segments
from rrisk.problems.martingale.kernels import Kernels, Pointwise, length
from rrisk.wasserstein.scenarios import chunks

GRID_CELLS = 1024


def concave(task: Pointwise, dimension: int) -> bool:
    """Whether f is concave, so that by Jensen's inequality no martingale gains."""
    convex = task.payoff.pieces(dimension) is not None or (task.payoff.convex_in_prices and task.nonnegative)
    return convex and task.sign < 0


def structure(task: Pointwise, x: Array) -> Segments | Pieces | None:
    """The payoff around each scenario, in a form whose supremum against a hedge is known."""
    if (profile := task.payoff.profile(x.shape[1])) is not None:
        return Segments(task, profile, x)
    pieces = task.payoff.pieces(x.shape[1])
    return None if pieces is None or task.sign < 0 else Pieces.of(task, pieces, x)


def ceiling(task: Pointwise, x: Array, kernels: Kernels) -> Array | None:
    """A true bound on the gain, whatever the kernels are, or None if the payoff says too little about itself."""
    if concave(task, x.shape[1]):
        return np.zeros(len(x))
    if (known := structure(task, x)) is not None:
        hedged = np.minimum(*map(known.ceiling, implied_hedges(task, x, kernels)))
        # A hedge covers every kernel, so it cannot be sharp for a restricted one. Those have a bound of their own.
        restricted = task.kernel == "coin_flip" or (task.kernel == "two_point" and isinstance(known, Pieces))
        return np.minimum(hedged, known.best()[1]) if restricted else hedged
    if (lipschitz := task.payoff.lipschitz(x.shape[1])) is None:
        return None
    unhedged = np.full(len(x), task.conjugate(np.array(lipschitz)))
    if x.shape[1] > 1:
        return unhedged
    hedge = implied_hedges(task, x, kernels)[1].clip(-lipschitz, lipschitz)
    # Past this radius the cost rises faster than the hedged payoff can.
    radius = float(task.best_distance(np.array(2 * lipschitz)))
    return np.minimum(unhedged, line_ceiling(task, x, hedge, radius, lipschitz))


def line_ceiling(task: Pointwise, x: Array, hedge: Array, radius: float, lipschitz: float) -> Array:
    parts = chunks(len(x), 8 * GRID_CELLS)
    return np.concatenate([grid_ceiling(task, x[rows], hedge[rows], radius, lipschitz, GRID_CELLS) for rows in parts])


def implied_hedges(task: Pointwise, x: Array, kernels: Kernels) -> tuple[Array, Array]:
    """The mean slope of the gain at the kernel's points; and that slope tilted to pass through the two likeliest.

    At the best kernel the first is the best hedge if the payoff is smooth at those points, and the second if it is not.
    """
    moves, chances = kernels.trimmed()
    mean = np.einsum("nk,nkd->nd", chances, task.slopes(x[:, None] + moves) - task.cost_slope(moves))
    if chances.shape[1] < 2:
        return mean, mean
    pair = np.where(chances[:, :2, None] > 0, moves[:, :2], moves[:, :1])
    gains = task.f(x[:, None] + pair) - task.cost(length(pair))
    across = pair[:, 1] - pair[:, 0]
    misfit, span = gains[:, 1] - gains[:, 0] - (mean * across).sum(1), length(across) ** 2
    return mean, mean + across * np.divide(misfit, span, out=np.zeros_like(span), where=span > 0)[:, None]
