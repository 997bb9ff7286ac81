"""The dual side at each scenario: what no kernel can gain, shown by the hedge that a given kernel implies."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.exact import books
from rrisk.problems.martingale.exact.lines import grid_ceiling
from rrisk.problems.martingale.exact.pieces import Pieces
from rrisk.problems.martingale.exact.segments import Segments
from rrisk.problems.martingale.task import Kernels, MartingaleTask
from rrisk.wasserstein.factors import splits
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Dual, Solution, length, tightest

GRID_CELLS = 1024


def with_dual(task: MartingaleTask, solution: Solution, proven: bool = True) -> Solution:
    """The solution with the tightest dual side that its model's ceilings or the payoff's declarations give."""
    duals = [_by_factor(task, solution) or _from_ceilings(task, solution, proven), _from_curvature(task)]
    return replace(solution, dual=tightest(duals))


def _from_ceilings(task: MartingaleTask, solution: Solution, proven: bool) -> Dual | None:
    if solution.model.ceiling is None:
        return None
    dual = task.dual(solution.model.ceiling, solution.multipliers)
    dual = dual.with_evidence(hedges=partial(_hedges, task, solution))
    return dual._replace(proven=proven, sharp=not proven or is_sharp(task))


def _by_factor(task: MartingaleTask, solution: Solution) -> Dual | None:
    if not splits(task.payoff, task.dimension, task.order):
        return None
    _, ceilings, hedges = books.by_factor(task, task.scenarios.x, solution.multipliers)
    dual = task.dual(ceilings.sum(1), solution.multipliers)
    dual = dual.with_evidence(proof="separable", factor_ceilings=ceilings, factor_hedges=hedges)
    return dual._replace(proven=books.is_proven(task), sharp=task.kernel == "any")


def _from_curvature(task: MartingaleTask) -> Dual | None:
    """With a Hessian of at most M, a move of mean zero gains at most M E|Y|² / 2, and from the order 2, E|Y|² <= W²."""
    curvature = task.payoff.curvature()
    if curvature is None or task.order < 2:
        return None
    bend = max(task.sign * end for end in curvature)
    most = task.penalty.best_move(bend / 2, degree=2)[1]
    return Dual(most, sharp=False, evidence={"kind": "curvature", "curvature": bend}) if math.isfinite(most) else None


def _hedges(task: MartingaleTask, solution: Solution) -> Array | None:
    """For `rrisk verify`: against its hedge, no move of a scenario gains more than its ceiling.

    The search keeps no hedges. Where the best ones are known they serve, and on a line the model's kernels imply them.
    """
    task = replace(task, multiplier=float(solution.multipliers.cost))
    x = task.scenarios.x
    if structure(task, x[:1]) is not None:
        known = (structure(task, x[rows]) for rows in chunks(len(x), (task.dimension + 1) ** 2))
        parts = [hedge for part in known if part and (hedge := part.best_hedge()) is not None]
        return np.concatenate(parts) if parts else None
    lipschitz = task.payoff.lipschitz(task.dimension)
    if task.dimension > 1 or lipschitz is None or solution.respond is None:
        return None
    moves = solution.respond(x, solution.multipliers).moves
    places = np.arange(len(moves.row)) - np.searchsorted(moves.row, moves.row)
    kernels = Kernels(np.zeros((len(x), places.max() + 1, 1)), np.zeros((len(x), places.max() + 1)))
    kernels.moves[moves.row, places] = moves.move
    kernels.chances[moves.row, places] = moves.chance
    return implied_hedges(task, x, kernels)[1].clip(-lipschitz, lipschitz)


def is_sharp(task: MartingaleTask) -> bool:
    """Whether the payoff's structure gives the best kernels. On several assets it ignores a floor on prices."""
    return structure(task, task.scenarios.x[:1]) is not None and not (task.dimension > 1 and task.nonnegative)


def is_hedged(task: MartingaleTask) -> bool:
    """Whether there is a dual side that rests on the model's own hedges or multiplier."""
    is_declared = task.payoff.lipschitz(task.dimension) is not None or splits(task.payoff, task.dimension, task.order)
    return is_declared or structure(task, task.scenarios.x[:1]) is not None


def best_kernels(task: MartingaleTask, x: Array) -> tuple[Kernels, Array]:
    """For a sharp task, the best kernels and a bound on their gain."""
    known = structure(task, x)
    assert known is not None
    kernels, ceiling = known.best()
    return task.better(x, Kernels.stay(x), np.zeros(len(x)), kernels)[0], ceiling


def structure(task: MartingaleTask, x: Array) -> Segments | Pieces | None:
    """The payoff around each scenario, in a form whose supremum against a hedge is known."""
    if (profile := task.payoff.profile(x.shape[1])) is not None:
        return Segments(task, profile, x)
    pieces = task.payoff.pieces(x.shape[1])
    return None if pieces is None or task.sign < 0 else Pieces.of(task, pieces, x)


def ceiling(task: MartingaleTask, x: Array, kernels: Kernels) -> Array | None:
    """A true bound on the gain, whatever the kernels are, or None if the payoff says too little about itself."""
    if (known := structure(task, x)) is not None:
        hedged: Array = np.minimum(*map(known.ceiling, implied_hedges(task, x, kernels)))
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
    parts = chunks(len(x), 8 * GRID_CELLS)
    hedged = np.concatenate([grid_ceiling(task, x[rows], hedge[rows], radius, lipschitz, GRID_CELLS) for rows in parts])
    return np.minimum(unhedged, hedged)


def implied_hedges(task: MartingaleTask, x: Array, kernels: Kernels) -> tuple[Array, Array]:
    """The mean slope of the gain at the kernel's points; and that slope tilted to pass through the two likeliest.

    At the best kernel the first is the best hedge if the payoff is smooth at those points, and the second if it is not.
    """
    moves, chances = kernels.trimmed()
    mean = np.einsum("nk,nkd->nd", chances, task.slopes(x[:, None] + moves) - task.cost_slope(moves))
    if chances.shape[1] < 2:
        return mean, mean
    pair = np.where(chances[:, :2, None] > 0, moves[:, :2], moves[:, :1])
    gains = task.values(x[:, None] + pair) - task.cost(length(pair))
    across = pair[:, 1] - pair[:, 0]
    misfit = gains[:, 1] - gains[:, 0] - (mean * across).sum(1)
    span = length(across) ** 2
    return mean, mean + across * np.divide(misfit, span, out=np.zeros_like(span), where=span > 0)[:, None]
