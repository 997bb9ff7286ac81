"""For each scenario, the supremum over moves u of gain(u) - cost |u| ** order - tilt · u, in closed form."""

import math
from typing import NamedTuple

import numpy as np

from rrisk.verify.moves import Question
from rrisk.verify.run import Array


class Segments(NamedTuple):
    """The gain of the move t x `direction` is levels + slopes t, for t from `starts` to `stops`: a row a scenario."""

    direction: Array
    levels: Array
    slopes: Array
    starts: Array
    stops: Array


def best_gain(
    slopes: Array, cost: Array | float, order: float, starts: Array | float = -math.inf, stops: Array | float = math.inf
) -> Array:
    """The largest slope t - cost |t| ** order for t between the limits. It is concave, so the free optimum is cut."""
    if order == 1:
        lengths = np.where(np.abs(slopes) > cost * (1 + 1e-13), math.inf, 0.0)
    else:
        lengths = (np.abs(slopes) / (cost * order)) ** (1 / (order - 1))
    best = np.clip(np.copysign(lengths, slopes), starts, stops)
    gains = np.where(np.isinf(best), math.inf, slopes * best - cost * np.abs(best) ** order)
    return np.where(np.less_equal(starts, stops), gains, -math.inf)


def segments(question: Question, nonnegative: bool = False) -> Segments:
    """For a payoff of one linear form. Moves across that form gain nothing. Both ends count, which covers a jump."""
    profile = question.payoff.profile
    assert profile is not None
    along = profile.direction @ question.frame
    speed = np.linalg.norm(along)
    places = (question.x @ profile.direction)[:, None]
    edges = (np.concatenate([[-math.inf], profile.knots, [math.inf]]) - places) / speed
    starts = edges[:, :-1]
    stops = edges[:, 1:]
    if nonnegative and len(along) == 1:
        starts = np.maximum(starts, -question.x) if along[0] > 0 else starts
        stops = stops if along[0] > 0 else np.minimum(stops, question.x)
    levels = question.sign * (profile.slopes * places + profile.intercepts) - question.signed(question.x)[:, None]
    return Segments(along / speed, levels, question.sign * profile.slopes * speed, starts, stops)


def along_segments(line: Segments, cost: Array, order: float, tilt: Array) -> Array:
    """Only the tilt along the form is charged. Any tilt gives a bound, so this one does."""
    slopes = line.slopes - (tilt @ line.direction)[:, None]
    return (line.levels + best_gain(slopes, cost[:, None], order, line.starts, line.stops)).max(1)


def pieces(question: Question) -> tuple[Array, Array]:
    """For a maximum of affine pieces: how far below the payoff each is at each scenario, and its slope in the move."""
    assert question.payoff.pieces is not None
    slopes, intercepts = question.payoff.pieces
    return question.x @ slopes.T + intercepts - question.payoff.values(question.x)[:, None], slopes @ question.frame


def highest_piece(question: Question, cost: Array, tilt: Array) -> Array:
    """The worst case: the supremum of a maximum is the largest of the pieces' suprema."""
    levels, slopes = pieces(question)
    gains = [best_gain(np.linalg.norm(slope - tilt, axis=1), cost, question.penalty.order) for slope in slopes]
    return (levels + np.column_stack(gains)).max(1)


def mixed_pieces(question: Question, cost: Array, tilt: Array, shares: Array) -> Array:
    """The best case: any mixture of the pieces lies below the payoff."""
    levels, slopes = pieces(question)
    shares = shares.clip(0) / shares.clip(0).sum(1, keepdims=True)
    return best_gain(np.linalg.norm(shares @ slopes + tilt, axis=1), cost, question.penalty.order) - (
        shares * levels
    ).sum(1)


def under_parabola(question: Question, cost: Array, tilt: Array, moves: Array) -> Array:
    """With a Hessian of at most M, the payoff at a move v is below its tangent at any u, plus M |v - u|² / 2."""
    bend = question.bend
    order = question.penalty.order
    ends = question.x + moves @ question.frame.T
    slopes = question.slopes(ends)
    level = question.signed(ends) - question.signed(question.x) - ((slopes - bend * moves / 2) * moves).sum(1)
    pull = np.linalg.norm(slopes - bend * moves - tilt, axis=1)
    if order <= 2:
        return np.where((order == 2) & (2 * cost > bend), level + pull**2 / (4 * cost - 2 * bend), math.inf)
    # The slope of pull t + M t² / 2 - cost t ** order changes its sign once.
    low = 0 * pull
    high = (2 * pull / cost) ** (1 / (order - 1)) + (max(bend, 0) / cost) ** (1 / (order - 2))
    for _ in range(80):
        middle = (low + high) / 2
        rising = pull + bend * middle > order * cost * middle ** (order - 1)
        low = np.where(rising, middle, low)
        high = np.where(rising, high, middle)
    return level + pull * high + np.maximum(bend * low**2, bend * high**2) / 2 - cost * low**order
