"""Each scenario's c-transform in closed form, for shifts and martingales alike.

With g the signed payoff, a move u takes x to x + frame @ u, and the multipliers charge cost |u|^order + tilt · u. Then

    T(x) = sup over u of g(x + frame @ u) - g(x) - cost |u|^order - tilt · u,

and the mean of any bounds on T, the scenarios' *ceilings*, plus the penalty's conjugate at `cost` is a dual side
(Blanchet and Murthy, 2019). For a shift, the tilt prices the mean of all moves. A martingale's moves have mean zero in
each scenario, so each may have a tilt of its own: its hedge.

`Segments` and `Pieces` are a payoff as seen from n scenarios. The `peak` of either takes multipliers that may differ by
scenario, and returns moves to try (n, k, d) and the ceilings (n,).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rrisk.core.checks import Array
from rrisk.functions.base import Profile
from rrisk.problems.moves.task import Multipliers, Task, length, unit


def best_length(slope: Array, cost: Array | float, order: float) -> Array:
    """The t that maximises slope * t - cost * |t| ** order."""
    if order == 1:
        return np.where(np.abs(slope) > cost * (1 + 1e-14), np.copysign(math.inf, slope), 0.0)
    return np.copysign((np.abs(slope) / (cost * order)) ** (1 / (order - 1)), slope)


def best_gain(slope: Array, cost: Array | float, order: float) -> Array:
    """That maximum."""
    best = np.abs(best_length(slope, cost, order))
    return best if order == 1 else np.abs(slope) * best * (1 - 1 / order)


def best_move(task: Task, slopes: Array, cost: Array | float) -> Array:
    """For gains that are linear in the move, with these `slopes` (n, d)."""
    return unit(slopes) * best_length(length(slopes), cost, task.order).clip(max=task.longest)[:, None]


def closed_form(task: Task, x: Array, frame: Array) -> Segments | Pieces:
    """For a payoff with a profile or with pieces."""
    known = task.structure
    return Pieces.of(task, x, frame) if known.profile is None else Segments(task, known.profile, x, frame)


class Segments:
    """A payoff of one linear form: the move t * direction gains levels + slopes * t, for t from `starts` to `ends`.

    These have a row for each scenario and a column for each segment. Moves across the form only cost. Between
    `safe_starts` and `safe_ends`, rounding cannot put a point on the wrong side of a jump.
    """

    def __init__(self, task: Task, profile: Profile, x: Array, frame: Array) -> None:
        along = profile.direction @ frame
        speed = np.linalg.norm(along)
        position = (x @ profile.direction)[:, None]
        edges = (np.r_[-math.inf, profile.knots, math.inf] - position) / speed
        self.task = task
        self.direction = along / speed
        self.slopes = task.sign * profile.slopes * speed
        self.levels = task.sign * (profile.slopes * position + profile.intercepts) - task.values(x)[:, None]
        self.starts, self.ends = edges[:, :-1], edges[:, 1:]
        if task.nonnegative and task.dimension == 1 and along[0] > 0:
            self.starts = np.maximum(self.starts, -x)
        elif task.nonnegative and task.dimension == 1:
            self.ends = np.minimum(self.ends, x)
        self.rounding = 1e-14 * (np.abs(x) @ np.abs(profile.direction) / speed + min(task.length, task.spread))[:, None]
        insets = self.rounding + 1e-14 * np.abs(np.r_[0, profile.knots, 0]) / speed
        self.safe_starts, self.safe_ends = self.starts + insets[:, :-1], self.ends - insets[:, 1:]

    def peak(self, multipliers: Multipliers) -> tuple[Array, Array]:
        """Only the tilt along the form is charged. Any tilt gives a bound, so that one does."""
        cost = np.reshape(multipliers.cost, (-1, 1))
        slopes = self.slopes - np.reshape(multipliers.tilt @ self.direction, (-1, 1))
        lengths, gains = best_within(self.levels, slopes, self.starts, self.ends, cost, self.task.order)
        tried = np.c_[lengths, lengths.clip(self.safe_starts, self.safe_ends)]
        return tried.clip(-self.task.longest, self.task.longest)[..., None] * self.direction, gains.max(1).clip(0)


@np.errstate(all="ignore")
def best_within(
    levels: Array, slopes: Array, starts: Array, ends: Array, cost: Array | float, order: float
) -> tuple[Array, Array]:
    """Where levels + slopes * t - cost * |t| ** order peaks from `starts` to `ends`, and how high: -inf if nowhere."""
    exists = starts <= ends
    lengths = np.where(exists, np.clip(best_length(slopes, cost, order), starts, ends), 0.0)
    gains = levels + slopes * lengths - cost * np.abs(lengths) ** order
    return lengths, np.where(exists, np.where(np.isnan(gains), math.inf, gains), -math.inf)


class Pieces(NamedTuple):
    """A maximum of affine functions: the move u changes it by the largest of levels + slopes · u.

    `levels` is (n, k), and `slopes` is (k, d). Tangents that differ by scenario, (n, k, d), have no `peak`.
    """

    task: Task
    levels: Array
    slopes: Array

    @classmethod
    def of(cls, task: Task, x: Array, frame: Array) -> Pieces:
        slopes, intercepts = task.structure.pieces  # type: ignore[misc]
        return cls(task, x @ slopes.T + intercepts - task.sign * task.values(x)[:, None], slopes @ frame)

    @np.errstate(all="ignore")
    def peak(self, multipliers: Multipliers) -> tuple[Array, Array]:
        """For the worst case: the supremum of a maximum is the largest of the pieces' suprema."""
        task = self.task
        cost = np.reshape(multipliers.cost, (-1, 1))
        steepness = cdist(np.atleast_2d(multipliers.tilt), self.slopes)
        lengths = best_length(steepness, cost, task.order).clip(max=task.longest)
        chosen = (self.levels + steepness * lengths - cost * lengths**task.order).argmax(1)
        moves = best_move(task, self.slopes[chosen] - multipliers.tilt, multipliers.cost)
        return moves[:, None], (self.levels + best_gain(steepness, cost, task.order)).max(1).clip(0)


def numbers_per_row(task: Task) -> int:
    """About how many numbers these methods hold for each scenario, which sets the size of a chunk."""
    known = task.structure
    segments = 0 if known.profile is None else len(known.profile.slopes)
    return (8 + 2 * segments) * task.dimension + (0 if known.pieces is None else 4 * len(known.pieces[1]))
