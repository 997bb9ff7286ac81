"""From the best kernel at each multiplier to the best model under the penalty.

A cost inside the integral is its own multiplier. For any other penalty the multiplier is where the moment that the
kernels use meets the moment that the penalty grants; models from both sides of it are mixed to meet it exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.transport_penalties import Ball, Penalty, PowerPenalty
from rrisk.problems.martingale.kernels import Kernels, Pointwise
from rrisk.wasserstein.scenarios import Scenarios, chunks

# Admissible kernels for some scenarios, and a bound on the gain at each if there is one.
Responder = Callable[[Pointwise, Array], tuple[Kernels, Array | None]]

MOST_TRIALS = 60
MULTIPLIER_RANGE = 35.0  # in natural logarithms, on either side of the first guess


class Moves(NamedTuple):
    """Kernels as a list: scenario `row` makes `move` with probability `chance`."""

    row: np.ndarray
    chance: Array
    move: Array

    def pick(self, keep: np.ndarray) -> Moves:
        return Moves(*(column[keep] for column in self))

    @classmethod
    def join(cls, parts: list[Moves]) -> Moves:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Response:
    """A model, with E f(x + Y) - f(x), E|Y| ** order and the bound on the gain at `multiplier`, for each scenario."""

    multiplier: float
    moves: Moves
    change: Array
    moment: Array
    ceiling: Array | None

    def attained(self, weights: Array, penalty: Penalty) -> float:
        return float(weights @ self.change - penalty.charge(weights @ self.moment))

    def dual(self, weights: Array, penalty: Penalty) -> float | None:
        return None if self.ceiling is None else float(weights @ self.ceiling + penalty.conjugate(self.multiplier))


def respond(responder: Responder, task: Pointwise, x: Array) -> Response:
    moves, figures, ceilings = [], [], []
    for rows in chunks(len(x), (x.shape[1] + 1) * max(x.shape[1], 16)):
        kernels, ceiling = responder(task, x[rows])
        row, column = np.nonzero(kernels.chances)
        moves.append(Moves(row + rows.start, kernels.chances[row, column], kernels.moves[row, column]))
        figures.append(task.change_and_moment(x[rows], kernels))
        ceilings += [] if ceiling is None else [ceiling]
    change, moment = np.concatenate(figures, axis=1)
    return Response(task.multiplier, Moves.join(moves), change, moment, np.concatenate(ceilings) if ceilings else None)


def stay(task: Pointwise, x: Array) -> tuple[Kernels, Array]:
    return Kernels.stay(x), np.zeros(len(x))


def settle(responder: Responder, task: Pointwise, penalty: Penalty, scenarios: Scenarios, tolerance: float) -> Response:
    """The best model that `responder` leads to, within `tolerance` of its margin."""
    if isinstance(penalty, PowerPenalty) and penalty.is_cost:
        return respond(responder, replace(task, multiplier=penalty.weight), scenarios.x)
    x, weights = scenarios.pilot()
    found = _search(responder, task, penalty, x, weights, first_guess(task, penalty, x), 1.5, tolerance)
    if len(x) < len(scenarios.x):
        found = _search(responder, task, penalty, scenarios.x, scenarios.weights, found.multiplier, 0.02, tolerance)
    return found


def first_guess(task: Pointwise, penalty: Penalty, x: Array) -> float:
    """A multiplier of the right size in any units: a typical slope of the payoff against a typical move."""
    spread = float(x.std(0).mean() or np.abs(x).mean() or 1.0)
    slope = float(np.std(task.f(x))) / spread or 1.0
    distance = penalty.radius if isinstance(penalty, Ball) else penalty.best_move(slope)[0]
    return slope / (task.order * distance ** (task.order - 1))


def _search(
    responder: Responder,
    task: Pointwise,
    penalty: Penalty,
    x: Array,
    weights: Array,
    guess: float,
    step: float,
    tolerance: float,
) -> Response:
    """Bracket the multiplier, then narrow the bracket by false position (the Illinois rule) in logarithms."""
    ends: dict[bool, Response] = {}  # keyed by whether the model moves more than the penalty grants
    excess: dict[bool, float] = {}
    position, last = math.log(guess), None
    for _ in range(MOST_TRIALS):
        found = respond(responder, replace(task, multiplier=math.exp(position)), x)
        used, granted = float(weights @ found.moment), penalty.budget(found.multiplier)
        over = used > granted
        ends[over], excess[over] = found, 1.0 if math.isinf(used) else 2 * used / (used + granted or 1.0) - 1
        if len(ends) == 1:
            if abs(position - math.log(guess)) > MULTIPLIER_RANGE:
                break
            position, step = position + (step if over else -step), min(2 * step, 4.0)
            continue
        mixed = _mix(ends[True], ends[False], weights, penalty, divisible=True)
        bound = min(weights @ (end.change - end.multiplier * end.moment) + penalty.conjugate(end.multiplier)
                    for end in ends.values())  # fmt: skip
        low, high = math.log(ends[True].multiplier), math.log(ends[False].multiplier)
        if bound - mixed.attained(weights, penalty) <= tolerance * abs(bound) or high - low < 1e-9:
            break
        if last is over:
            excess[not over] /= 2
        position, last = low + (high - low) * excess[True] / (excess[True] - excess[False]), over
    still = replace(respond(stay, task, x), multiplier=found.multiplier, ceiling=found.ceiling)
    if True not in ends:
        return found if found.attained(weights, penalty) >= 0 else still
    return _mix(ends[True], ends.get(False, still), weights, penalty, divisible=task.kernel == "any")


def _mix(far: Response, near: Response, weights: Array, penalty: Penalty, divisible: bool) -> Response:
    """Switch scenarios from `near` to `far`, best return first, while that pays; the last in part if `divisible`."""
    extra_change, extra_moment = far.change - near.change, far.moment - near.moment
    rate = np.divide(extra_change, extra_moment, out=np.zeros_like(extra_change), where=extra_moment > 0)
    order = np.argsort(-rate, kind="stable")[: np.count_nonzero(rate > 0)]
    steps = (weights * extra_moment)[order]
    before = weights @ near.moment + np.cumsum(steps) - steps
    shares = np.zeros(len(weights))
    # The rates fall and the penalty's slope rises, so bisection finds the first scenario not to switch in full.
    low, high = 0, len(order)
    while low < high:
        middle = (low + high) // 2
        pays = before[middle] + steps[middle] <= penalty.budget(float(rate[order[middle]]))
        low, high = (middle + 1, high) if pays else (low, middle)
    shares[order[:low]] = 1.0
    if low < len(order) and divisible:
        shares[order[low]] = max(penalty.budget(float(rate[order[low]])) - before[low], 0.0) / steps[low]
    parts = [
        end.moves._replace(chance=end.moves.chance * part[end.moves.row])
        for end, part in ((far, shares), (near, 1 - shares))
    ]
    moves = Moves.join([part.pick(part.chance > 0) for part in parts])
    tightest = min((near, far), key=lambda end: end.dual(weights, penalty) or 0.0)
    change, moment = near.change + shares * extra_change, near.moment + shares * extra_moment
    return replace(tightest, moves=moves.pick(np.argsort(moves.row, kind="stable")), change=change, moment=moment)
