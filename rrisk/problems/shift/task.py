"""A shift as a kind of move: each scenario goes where it likes, at a price that is Euclidean in the task's frame.

For small uncertainty, the margin is to first order the distance times the L_q norm of the payoff's gradient, with
1/p + 1/q = 1, and the steepest ascent attains it: Nendel and Sgarabottolo (2024), Theorems 2.5 and 2.8, section 4.4.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.functions.budgets import Ball, PowerPenalty
from rrisk.problems.moves import ascent
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.search import Search
from rrisk.problems.moves.sizes import best_distance, outgrows, rises_towards, with_sizes
from rrisk.problems.moves.task import (
    Model,
    Moves,
    Multipliers,
    Solution,
    Task,
    length,
    rays,
    shared_rows,
    unit,
    values_and_slopes,
)
from rrisk.problems.shift.constraints import MomentBound


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftTask(Task):
    """A move u takes x to x + frame @ u. If `noisy`, the last coordinate is the scale of the noise."""

    degree = 1

    frame: Array
    bounds: tuple[MomentBound, ...] = ()
    noisy: bool = False
    standardised: bool = False
    field: str = "free"

    @cached_property
    def is_euclidean(self) -> bool:
        return bool(np.array_equal(self.frame, np.eye(len(self.frame))))

    @property
    def has_constraints(self) -> bool:
        return self.keep_mean or bool(self.bounds)

    @property
    def is_symmetric(self) -> bool:
        return self.keep_mean and self.order == 1

    @property
    def has_single_moves(self) -> bool:
        return not self.bounds

    def lipschitz(self) -> float | None:
        """Of the payoff as a function of the move."""
        if (pieces := self.structure.pieces) is not None:
            return float(np.linalg.norm(pieces[0] @ self.frame, axis=1).max())
        constant = self.structure.lipschitz
        return None if constant is None else constant * float(np.linalg.norm(self.frame, 2))

    def completed(self, solution: Solution) -> Solution | None:
        if _runs_away(self, solution.model):
            return None
        narrowed = f"The value is the best found with field={self.field}. The dual side holds for all shifts."
        notes = solution.notes if self.field in ("free", "saved") else (narrowed, *solution.notes)
        return replace(solution, extra=first_order_figures(self) | solution.extra, notes=notes)

    def savings(self, solution: Solution) -> Array | None:
        """A larger standard deviation makes every move along its axis cheaper."""
        if not self.standardised:
            return None
        rows, chances, moves = solution.model.moves
        costs = self.scenarios.weights[rows] * chances * self.moments(moves)
        savings = self.order * float(solution.multipliers.cost) * (costs @ unit(moves) ** 2)
        return np.r_[savings.sum(), 0.0] if self.noisy else savings  # The noise has the unit of the first axis.

    def whitened(self, x: Array) -> Array:
        return x if self.is_euclidean else x @ np.linalg.inv(self.frame).T

    def ends(self, x: Array, moves: Array) -> Array:
        ends = x + (moves if self.is_euclidean else moves @ self.frame.T)
        return np.c_[ends[:, 0], np.abs(ends[:, 1])] if self.noisy else ends

    def framed(self, moves: Tensor) -> Tensor:
        return moves if self.is_euclidean else moves @ moves.new_tensor(self.frame.T)

    def gains(self, x: Array, moves: Array) -> Array:
        """The gain of each of the moves (n, k, d), or (k, d) if all scenarios try the same."""
        steps = np.broadcast_to(moves @ self.frame.T, (len(x), *moves.shape[-2:]))
        parts = [self.values(x[rows, None] + steps[rows]) for rows in chunks(len(x), steps[0].size)]
        return np.concatenate(parts) - self.values(x)[:, None]

    def net_gains(self, x: Array, moves: Array, multipliers: Multipliers) -> Array:
        return self.gains(x, moves) - multipliers.cost * self.moments(moves) - moves @ multipliers.tilt

    def best_of(self, x: Array, moves: Array, multipliers: Multipliers) -> Array:
        """For each scenario the best of its moves (n, k, d), or no move if none pays."""
        net = self.net_gains(x, moves, multipliers)
        return np.where(net.max(1)[:, None] > 0, moves[np.arange(len(x)), net.argmax(1)], 0.0)

    def slopes(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """The signed payoff after the moves, and its gradient in them."""

        def of_rows(x: Array, moves: Array) -> tuple[Array, Array]:
            return values_and_slopes(lambda varied: self.signed(varied.new_tensor(x), varied), moves)

        return shared_rows(of_rows, x, moves) if len(x) == len(moves) else of_rows(x, moves)

    def ascend(self, x: Array, moves: Array, multipliers: Multipliers, first_step: float = 0.3) -> Array:
        """Climb from each move to a local maximum of its net gain. The first step is a share of the move's length."""
        origins = ascent.Origins.of(self, x, multipliers)
        return ascent.ascend(origins, ascent.on_device(moves), first_step=first_step).cpu().numpy()


def examined(task: ShiftTask) -> ShiftTask:
    """The task with its rough sizes, and with what can be seen at once of whether it is bounded."""
    task = with_sizes(task, _probed_gains, nearby=bool(task.bounds) or task.order == 1)
    if task.is_still:
        return replace(task, plotted=False)
    if _held_by_moments(task) or not (outgrows(task, task.penalty) or _keeps_pace(task)):
        return task
    if task.bounds:
        raise InputError(
            "The payoff outgrows the penalty, and whether these moments hold it back cannot be told. Bound the "
            "square of the move, raise order or weight, or cap the payoff."
        )
    return replace(task, unbounded=True)


def _probed_gains(task: ShiftTask, x: Array, radii: Array) -> Array:
    """The best of a few rays, and of the way uphill."""
    shared = (radii[:, None, None] * rays(task.dimension, 1, most_axes=2)).reshape(-1, task.dimension)
    uphill = unit(task.slopes(x, np.zeros_like(x))[1])[:, None] * radii[:, None]
    return np.maximum(task.gains(x, shared).reshape(len(x), len(radii), -1).max(2), task.gains(x, uphill))


def _held_by_moments(task: ShiftTask) -> bool:
    """Whether a bound on a power of the move leaves no room for the payoff's growth."""
    powers = [bound.power for bound in task.bounds if bound.power is not None and bound.sign > 0]
    if not powers:
        return False
    ball = Ball(max(powers), 1.0)
    return not outgrows(replace(task, penalty=ball), ball)


def _keeps_pace(task: ShiftTask) -> bool:
    """A payoff that grows exactly as fast as the cost still gains by its terms of lower order."""
    cheaper = PowerPenalty(task.order, task.multiplier * (1 - 1e-6), task.order)
    return task.penalty.is_cost and task.length > 1e9 * task.spread and outgrows(task, cheaper)


def _runs_away(task: ShiftTask, model: Model) -> bool:
    """Evidence from a solver's own model that the supremum is infinite, where the look along rays found none."""
    if task.margin(model) == math.inf:
        return True
    return not (task.bounds or task.is_still) and (_escapes(task, model) or _sits_on_a_pole(task, model))


def _escapes(task: ShiftTask, model: Model) -> bool:
    """Whether the moves are about as long as the search allows, and far longer ones would pay far more."""
    if not task.penalty.is_cost or (task.structure.growth is not None and task.structure.growth < task.order):
        return False
    margin = task.margin(model)
    if margin <= 0 or (task.scenarios.weights @ model.moment) ** (1 / task.order) < 1e-3 * task.longest:
        return False
    longer = task.model(task.scenarios.x, model.moves._replace(move=1e3 * model.moves.move))
    return task.margin(longer) > 100 * margin


def _sits_on_a_pole(task: ShiftTask, model: Model) -> bool:
    """Whether the payoff rises without limit next to where the highest scenarios end. A stated growth rules it out."""
    if task.structure.growth is not None:
        return False
    rows, _, moves = model.moves.pick(np.isin(model.moves.row, np.argsort(model.change)[-8:]))
    x = task.scenarios.x[rows]
    if not task.penalty.is_cost:  # The search for the multiplier drops a model whose gain is out of all scale.
        moves = np.r_[moves, Search(task).best(x, task.first_multipliers)]
        x = np.r_[x, x]
    moves = task.ascend(x, moves, task.first_multipliers, first_step=1e-3)
    return rises_towards(lambda varied: task.signed(torch.tensor(x), varied), np.zeros_like(moves), moves)


def first_order_figures(task: ShiftTask) -> dict[str, float | None]:
    """`sensitivity` is the gain for each unit of distance. None where the theorems do not apply."""
    figures: dict[str, float | None] = dict.fromkeys(("sensitivity", "first_order_margin", "gradient_margin"))
    jumps = task.structure.profile is not None and task.lipschitz() is None
    if task.order == 1 or task.bounds or jumps:
        return figures
    rate, field = steepest_ascent(task)
    if rate == 0 and task.lipschitz() is None:  # A step function has no slope, and yet gains by its jumps.
        return figures
    along = task.model(task.scenarios.x, Moves.of(field * best_scale(task, field, roughly=True)))
    return {
        "sensitivity": rate,
        "first_order_margin": task.sign * task.penalty.best_move(rate)[1],
        "gradient_margin": task.sign * max(task.margin(along), 0.0),
    }


def steepest_ascent(task: ShiftTask) -> tuple[float, Array]:
    """The L_q norm of the payoff's slope, and the field of moves that gains at that rate."""
    x = task.scenarios.x
    weights = task.scenarios.weights
    conjugate = task.order / (task.order - 1)
    slopes = np.concatenate([_slopes(task, x[rows]) for rows in chunks(len(x), 4 * task.dimension)])
    steepest = np.linalg.norm(slopes, axis=1).max()
    if steepest == 0:
        return 0.0, slopes
    slopes /= steepest

    def power_and_field(centre: Array) -> tuple[float, Array]:
        lengths = np.linalg.norm(slopes - centre, axis=1)
        return float(weights @ lengths**conjugate), unit(slopes - centre) * lengths[:, None] ** (conjugate - 1)

    centre = weights @ slopes * task.keep_mean
    if task.keep_mean and task.order != 2:  # The mean's multiplier is then the slope's centre in L_q.
        centre = minimize(lambda centre: power_and_field(centre)[0] ** (1 / conjugate), centre).x
    power, field = power_and_field(centre)
    return float(steepest * power ** (1 / conjugate)), field - weights @ field * task.keep_mean


def best_scale(task: ShiftTask, field: Array, roughly: bool = False) -> float:
    """The best multiple of `field`, which has a move for each scenario. If `roughly`, a few of them decide."""
    distance = float(task.scenarios.weights @ task.moments(field)) ** (1 / task.order)
    if not 0 < distance < math.inf:
        return 0.0
    few = task.scenarios.pilot() if roughly else task.scenarios.pilot(len(field))
    start = task.values(few.x)
    steps = field[few.source] / distance

    def gain(scale: float) -> float:
        return float(few.weights @ (task.values(task.ends(few.x, scale * steps)) - start))

    return best_distance(gain, task.penalty, task.length) / distance


def _slopes(task: ShiftTask, x: Array) -> Array:
    """The gradient; at an atom on a kink, the steepest of the one-sided slopes."""
    slopes = task.slopes(x, np.zeros_like(x))[1]
    if task.scenarios.drawn and not task.noisy:
        return slopes
    steps = 1e-9 * np.maximum(task.spread, np.abs(task.whitened(x)).mean(1, keepdims=True))
    sides = [task.slopes(x, steps * ray)[1] for ray in rays(task.dimension, 0, most_axes=2)]
    on_kink = np.zeros(len(x), dtype=bool)
    for side in sides:
        on_kink |= length(side - slopes) > 1e-3 * length(side + slopes)
    if on_kink.any():
        directions = unit(np.stack([side[on_kink] for side in [slopes, *sides]], 1))
        further = 100 * steps[on_kink]
        rises = task.gains(x[on_kink], further[..., None] * directions) / further
        slopes[on_kink] = directions[np.arange(len(rises)), rises.argmax(1)] * rises.max(1).clip(0)[:, None]
    return slopes
