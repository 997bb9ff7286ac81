"""C-transforms in closed form: for a piecewise-linear payoff of one linear form, and for a maximum of affine pieces.

Each formula returns moves to try, of shape (n, k, d), and a bound on the net gain of any move.
"""

from __future__ import annotations

import math

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.base import Loss
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.task import Multipliers, unit

MOST_EXCHANGES = 300


def has_formula(payoff: Loss, dimension: int, sign: int, order: float) -> bool:
    if payoff.profile(dimension) is not None:
        return True
    return payoff.pieces(dimension) is not None and (sign > 0 or order > 1)


def transform(task: ShiftTask, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
    pieces = task.payoff.pieces(task.dimension)
    formula = _highest if task.sign > 0 else _lowest
    if task.payoff.profile(task.dimension) is not None:
        formula = _along_profile
    cost, tilt = multipliers.for_rows(len(x))
    width = 4 * (task.dimension + (0 if pieces is None else len(pieces[1])))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        parts = [formula(task, x[rows], cost[rows], tilt[rows]) for rows in chunks(len(x), width)]
    moves, tops = map(np.concatenate, zip(*parts, strict=True))
    return moves, (tops - task.values(x)).clip(0)


def best_length(slope: Array, cost: Array, order: float) -> Array:
    """The t >= 0 that maximises slope * t - cost * t ** order, for a slope of at least 0."""
    if order == 1:
        return np.where(slope > cost * (1 + 1e-14), math.inf, 0.0)
    return (slope / (cost * order)) ** (1 / (order - 1))


def best_gain(slope: Array, cost: Array, order: float) -> Array:
    length = best_length(slope, cost, order)
    return length if order == 1 else slope * length * (1 - 1 / order)


def _along_profile(task: ShiftTask, x: Array, cost: Array, tilt: Array) -> tuple[Array, Array]:
    """Only the move along the form matters, so only that part of the tilt is used."""
    profile = task.payoff.profile(task.dimension)
    assert profile is not None
    profile = profile.times(task.sign)
    direction = profile.direction @ task.frame
    speed = np.linalg.norm(direction)
    level = (x @ profile.direction)[:, None]
    edges = (np.r_[-math.inf, profile.knots, math.inf] - level) / speed
    slopes = profile.slopes * speed - (tilt @ unit(direction))[:, None]
    free = np.copysign(best_length(np.abs(slopes), cost[:, None], task.order), slopes)
    lengths = free.clip(edges[:, :-1], edges[:, 1:])
    tops = (
        profile.slopes * level + profile.intercepts + slopes * lengths - cost[:, None] * np.abs(lengths) ** task.order
    )
    # A move stops just inside its segment, as rounding could put it on the wrong side of a jump.
    inside = 1e-14 * ((np.abs(x) @ np.abs(profile.direction))[:, None] + np.abs(profile.knots).max()) / speed + 1e-300
    safe = free.clip(edges[:, :-1] + inside, edges[:, 1:] - inside)
    tried = np.c_[lengths, safe].clip(-task.longest, task.longest)
    return tried[..., None] * unit(direction), np.where(np.isnan(tops), math.inf, tops).max(1)


def _highest(task: ShiftTask, x: Array, cost: Array, tilt: Array) -> tuple[Array, Array]:
    levels, slopes = _pieces(task, x)
    squares = (slopes**2).sum(1) - 2 * tilt @ slopes.T + (tilt**2).sum(1)[:, None]
    steepness = np.sqrt(squares.clip(0))
    tops = levels + best_gain(steepness, cost[:, None], task.order)
    lengths = best_length(steepness, cost[:, None], task.order).clip(max=task.longest)
    chosen = (levels + steepness * lengths - cost[:, None] * lengths**task.order).argmax(1)
    return _best_move(task, slopes[chosen] - tilt, cost)[:, None], tops.max(1)


def _lowest(task: ShiftTask, x: Array, cost: Array, tilt: Array) -> tuple[Array, Array]:
    """Any mixture of the pieces lies below the payoff and gives a bound."""
    levels, slopes = _pieces(task, x)
    shares = mixtures(task, x, cost, tilt)
    pull = -shares @ slopes - tilt
    tops = best_gain(np.linalg.norm(pull, axis=1), cost, task.order) - (shares * levels).sum(1)
    return _best_move(task, pull, cost)[:, None], tops


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def mixtures(task: ShiftTask, x: Array, cost: Array, tilt: Array) -> Array:
    """For the best case, each scenario's best shares of the pieces. Weight goes to the piece that ends highest."""
    levels, slopes = _pieces(task, x)
    shares = np.eye(len(slopes))[levels.argmax(1)]
    rows = np.arange(len(x))
    for _ in range(MOST_EXCHANGES):
        pull = -shares[rows] @ slopes - tilt[rows]
        ends = levels[rows] + _best_move(task, pull, cost[rows]) @ slopes.T
        open_ = ends.max(1) - (shares[rows] * ends).sum(1) > 1e-8 * task.size
        if not open_.any():
            break
        rows = rows[open_]
        pull = pull[open_]
        ends = ends[open_]
        up = ends.argmax(1)
        down = np.where(shares[rows] > 0, ends, math.inf).argmin(1)
        lead = levels[rows, up] - levels[rows, down]
        turn = slopes[up] - slopes[down]
        amount = _exchange(task.order, cost[rows], pull, turn, lead, shares[rows, down])
        shares[rows, up] += amount
        shares[rows, down] -= amount
    return shares


def _exchange(order: float, cost: Array, pull: Array, turn: Array, lead: Array, most: Array) -> Array:
    """How much weight to pass between two pieces, at most `most`, for them to end level."""
    square = (pull**2).sum(1)
    cross = (pull * turn).sum(1)
    turning = (turn**2).sum(1)
    if order == 2:
        return ((2 * cost * lead + cross) / turning).clip(0, most)
    low, high = np.zeros_like(most), most
    for _ in range(40):
        amount = (low + high) / 2
        steepness = np.sqrt((square - 2 * amount * cross + amount**2 * turning).clip(1e-300))
        ahead = lead + best_length(steepness, cost, order) * (cross - amount * turning) / steepness > 0
        low, high = np.where(ahead, amount, low), np.where(ahead, high, amount)
    return high


def _pieces(task: ShiftTask, x: Array) -> tuple[Array, Array]:
    """Each piece's value at each scenario, and its slope in the move."""
    pieces = task.payoff.pieces(task.dimension)
    assert pieces is not None
    return x @ pieces[0].T + pieces[1], pieces[0] @ task.frame


def _best_move(task: ShiftTask, slopes: Array, cost: Array) -> Array:
    lengths = best_length(np.linalg.norm(slopes, axis=1), cost, task.order)
    return unit(slopes) * lengths.clip(max=task.longest)[:, None]
