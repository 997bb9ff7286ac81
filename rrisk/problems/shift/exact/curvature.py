"""The dual side for a smooth payoff with a declared bound M on the Hessian of its signed form g, in any dimension.

Around any move u, g(u + w) <= g(u) + ∇g(u) · w + M |w|² / 2. Less the price, that is a function of one length, whose
maximum is a ceiling. At the order 2 it is finite if M < 2λ, and exceeds the net gain at u by |∇net(u)|² / (4λ - 2M).
"""

from __future__ import annotations

import math

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.shift.refine import ascend
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Dual, Multipliers, length, unit

RAISED = (1.02, 1.1, 1.3, 2.0)  # Multiples of M / 2 to try, where the best multiplier is too low for a proof.
PROBE = 1e-3  # of the spread: the step over which the gradient is checked


def curved_dual(task: ShiftTask, multipliers: Multipliers) -> Dual | None:
    """The best dual side that the curvature gives, at these multipliers or at a higher one."""
    if (bend := _bend(task)) is None:
        return None
    cost = float(multipliers.cost)
    is_concave = bend <= 0 or (task.order == 2 and bend * RAISED[0] < 2 * cost)
    costs = [cost] if is_concave or task.order > 2 else [cost, *(factor * bend / 2 for factor in RAISED)]
    duals = []
    for tried in (multipliers._replace(cost=each) for each in costs if math.isfinite(task.penalty.conjugate(each))):
        if (found := curved_ceilings(task, task.scenarios.x, tried)) is not None:
            dual = task.dual(found[0], tried).with_evidence(proof="curvature", moves=found[1], curvature=bend)
            duals.append(dual._replace(sharp=is_concave))
    return min(duals, key=lambda dual: dual.margin, default=None)


def curved_ceilings(task: ShiftTask, x: Array, multipliers: Multipliers) -> tuple[Array, Array] | None:
    """The ceilings and the moves u behind them. None if they are infinite, or the gradient does not fit the values."""
    bend = _bend(task)
    cost = float(multipliers.cost)
    if bend is None or cost <= 0 or (task.order == 2 and bend >= 2 * cost):
        return None
    parts = []
    for rows in chunks(len(x), 4 * task.dimension):
        first = unit(task.slopes(x[rows], np.zeros_like(x[rows]))[1] - multipliers.tilt) * 0.1 * task.length
        moves = ascend(task, x[rows], first, multipliers)
        values, slopes = task.slopes(x[rows], moves)
        if not _is_gradient(task, x[rows], moves, values, slopes):
            return None
        level = values - task.values(x[rows]) - (slopes * moves).sum(1) + bend * length(moves) ** 2 / 2
        pull = length(slopes - bend * moves - multipliers.tilt)
        parts.append((level + _peak(pull, bend, cost, task.order), moves))
    ceilings, moves = map(np.concatenate, zip(*parts, strict=True))
    return (ceilings.clip(0), moves) if np.isfinite(ceilings).all() else None


def _bend(task: ShiftTask) -> float | None:
    """M, in the units of moves. Below the order 2 it is of no use."""
    curvature = task.payoff.curvature()
    if curvature is None or task.order < 2:
        return None
    bend = max(task.sign * end for end in curvature)
    stretches = np.linalg.svd(task.frame, compute_uv=False)
    return bend * float(stretches.max() if bend > 0 else stretches.min()) ** 2


def _peak(pull: Array, bend: float, cost: float, order: float) -> Array:
    """No less than the maximum of pull t + bend t² / 2 - cost t ** order over t >= 0."""
    if order == 2:
        return pull**2 / (4 * cost - 2 * bend)
    low = np.zeros_like(pull)
    high = np.maximum((2 * pull / cost) ** (1 / (order - 1)), (max(bend, 0) / cost) ** (1 / (order - 2)))
    for _ in range(60):
        middle = (low + high) / 2
        rising = pull + bend * middle > cost * order * middle ** (order - 1)
        low = np.where(rising, middle, low)
        high = np.where(rising, high, middle)
    return pull * high + np.maximum(bend * low**2, bend * high**2) / 2 - cost * low**order


def _is_gradient(task: ShiftTask, x: Array, moves: Array, values: Array, slopes: Array) -> bool:
    """Autograd misses whatever a function detaches or rounds, and the proof rests on it. So compare a difference."""
    steps = PROBE * task.spread * unit(np.random.default_rng(0).normal(size=moves.shape))
    there = task.values(task.ends(x, moves + steps))
    largest = max(map(abs, task.payoff.curvature() or ()))
    allowed = largest * length(steps @ task.frame.T) ** 2 / 2 + 1e-6 * length(slopes) * length(steps)
    with np.errstate(invalid="ignore"):
        error = np.abs(there - values - (slopes * steps).sum(1))
    return bool((error <= allowed + 1e-12 * (np.abs(values) + task.size)).all())
