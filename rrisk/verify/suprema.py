"""For each scenario x, a bound on the supremum over moves u of gain(u) - cost |u| ** order - tilt · u.

The gain is sign x (f(x + frame @ u) - f(x)). `cost` has a number for each scenario, and `tilt` a row. The bound is a
formula if the payoff has a known shape, and else comes from halving boxes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import NamedTuple, Self

import numpy as np

from rrisk.verify.audit import CannotRecheck, require_applies
from rrisk.verify.functions import Function, LineProfile
from rrisk.verify.run import Array


@dataclass(frozen=True)
class MoveQuestion:
    """One point. A move u takes x to x + frame @ u. `rows` number the scenarios `x` as `scenarios.csv` does.

    A martingale has a `kernel`, and may keep its prices `nonnegative`. A shift has neither.
    """

    x: Array
    weights: Array
    rows: np.ndarray
    payoff: Function
    sign: int
    frame: Array
    order: float
    kernel: str | None = None
    nonnegative: bool = False

    def signed(self, points: Array) -> Array:
        return self.sign * self.payoff.values(points)

    def lines(self) -> list[Self]:
        """For a sum over factors at the order 2, the cost is one too: so a move's net gain is the sum of the lines'."""
        if not self.payoff.factors:
            raise CannotRecheck("the payoff is not known to be a sum over factors")
        require_applies(self.order == 2 and np.array_equal(self.frame, np.diag(self.frame.diagonal())))
        return [
            replace(
                self, x=self.x[:, [i]], payoff=factor, frame=self.frame[i, i, None, None], kernel=self.kernel and "any"
            )
            for i, factor in enumerate(self.payoff.factors)
        ]

    def slopes(self, points: Array) -> Array:
        """The gradient of the signed payoff, in the units of moves."""
        if self.payoff.gradient is None:
            raise CannotRecheck("the payoff's gradient is not known")
        return self.sign * self.payoff.gradient(points) @ self.frame

    @property
    def bend(self) -> float:
        """No eigenvalue of the signed payoff's Hessian is larger, in the units of moves."""
        largest = max(self.sign * end for end in self.payoff.curvature)
        stretches = np.linalg.svd(self.frame, compute_uv=False)
        return largest * float(stretches.max() if largest > 0 else stretches.min()) ** 2


def suprema(question: MoveQuestion, cost: Array, given_tilt: Array | None, ceilings: Array) -> Array:
    """The lowest bound from the formulas that the payoff has; or else the `ceilings`, where a search proves them."""
    payoff = question.payoff
    tilt = 0 * question.x if given_tilt is None else given_tilt
    found = []
    if payoff.profile is not None:
        line = _segments(question, payoff.profile)
        if question.kernel == "coin_flip":
            found.append(_flips_on_line(line, cost, question.order))
        else:
            found.append(_along_segments(line, cost, question.order, tilt))
    if payoff.pieces is not None and question.sign > 0:
        on_two_points = question.kernel in ("two_point", "coin_flip") and given_tilt is None
        found.append(_pairs(question, cost) if on_two_points else _highest_piece(question, cost, tilt))
    if found:
        return np.fmin.reduce(found)
    if question.kernel is None:
        return _by_boxes(question, cost, tilt, ceilings)
    # A martingale may also go unhedged.
    unhedged = best_gain(np.array(steepness(question)), cost, question.order)
    if question.x.shape[1] > 1:
        return unhedged
    wanted = np.where(unhedged <= ceilings, math.inf, ceilings)
    return np.minimum(unhedged, _by_boxes(question, cost, tilt * (question.kernel != "coin_flip"), wanted))


def steepness(question: MoveQuestion) -> float:
    """The payoff's Lipschitz constant, in the units of moves."""
    payoff = question.payoff
    if payoff.pieces is not None:
        return float(np.linalg.norm(payoff.pieces[0] @ question.frame, axis=1).max())
    if payoff.lipschitz is None:
        raise CannotRecheck("the payoff has no shape or Lipschitz constant from which a bound follows")
    return payoff.lipschitz * float(np.linalg.norm(question.frame, 2))


class LineSegments(NamedTuple):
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


def _segments(question: MoveQuestion, profile: LineProfile) -> LineSegments:
    """For a payoff of one linear form. Moves across that form gain nothing. Both ends count, which covers a jump."""
    along = profile.direction @ question.frame
    speed = np.linalg.norm(along)
    places = (question.x @ profile.direction)[:, None]
    edges = (np.concatenate([[-math.inf], profile.knots, [math.inf]]) - places) / speed
    starts = edges[:, :-1]
    stops = edges[:, 1:]
    if question.nonnegative and len(along) == 1:
        starts = np.maximum(starts, -question.x) if along[0] > 0 else starts
        stops = stops if along[0] > 0 else np.minimum(stops, question.x)
    levels = question.sign * (profile.slopes * places + profile.intercepts) - question.signed(question.x)[:, None]
    return LineSegments(along / speed, levels, question.sign * profile.slopes * speed, starts, stops)


def _along_segments(line: LineSegments, cost: Array, order: float, tilt: Array) -> Array:
    """Only the tilt along the form is charged. Any tilt gives a bound, so this one does."""
    slopes = line.slopes - (tilt @ line.direction)[:, None]
    return (line.levels + best_gain(slopes, cost[:, None], order, line.starts, line.stops)).max(1)


def _pieces(question: MoveQuestion) -> tuple[Array, Array]:
    """For a maximum of affine pieces: how far below the payoff each is at each scenario, and its slope in the move."""
    slopes, intercepts = question.payoff.affine_pieces()
    return question.x @ slopes.T + intercepts - question.payoff.values(question.x)[:, None], slopes @ question.frame


def _highest_piece(question: MoveQuestion, cost: Array, tilt: Array) -> Array:
    """The worst case: the supremum of a maximum is the largest of the pieces' suprema."""
    levels, slopes = _pieces(question)
    gains = [best_gain(np.linalg.norm(slope - tilt, axis=1), cost, question.order) for slope in slopes]
    return (levels + np.column_stack(gains)).max(1)


def mixed_pieces(question: MoveQuestion, cost: Array, tilt: Array, shares: Array) -> Array:
    """The best case: any mixture of the pieces lies below the payoff."""
    levels, slopes = _pieces(question)
    shares = shares.clip(0) / shares.clip(0).sum(1, keepdims=True)
    gains = best_gain(np.linalg.norm(shares @ slopes + tilt, axis=1), cost, question.order)
    return gains - (shares * levels).sum(1)


def under_parabola(question: MoveQuestion, cost: Array, tilt: Array, moves: Array) -> Array:
    """With a Hessian of at most M, the payoff at a move v is below its tangent at any u, plus M |v - u|² / 2."""
    bend = question.bend
    order = question.order
    ends = question.x + moves @ question.frame.T
    slopes = question.slopes(ends)
    level = question.signed(ends) - question.signed(question.x) - ((slopes - bend * moves / 2) * moves).sum(1)
    pull = np.linalg.norm(slopes - bend * moves - tilt, axis=1)
    if order <= 2:
        return np.where((order == 2) & (2 * cost > bend), level + pull**2 / (4 * cost - 2 * bend), math.inf)
    # The slope of pull t + M t² / 2 - cost t ** order changes its sign once.
    longest = (2 * pull / cost) ** (1 / (order - 1)) + (max(bend, 0) / cost) ** (1 / (order - 2))
    low, high = _bisected(lambda length: pull + bend * length > order * cost * length ** (order - 1), longest)
    return level + pull * high + np.maximum(bend * low**2, bend * high**2) / 2 - cost * low**order


def _flips_on_line(line: LineSegments, cost: Array, order: float) -> Array:
    """Heads moves by t >= 0 and tails by -t. Each pair of segments that they can land on is concave in t."""
    best = np.zeros(len(cost))
    for heads, tails in product(range(len(line.slopes)), repeat=2):
        starts = np.maximum(line.starts[:, heads], -line.stops[:, tails]).clip(0)
        stops = np.minimum(line.stops[:, heads], -line.starts[:, tails])
        gains = best_gain((line.slopes[heads] - line.slopes[tails]) / 2, cost, order, starts, stops)
        best = np.maximum(best, np.where(stops > 0, (line.levels[:, heads] + line.levels[:, tails]) / 2 + gains, 0))
    return best


def _pairs(question: MoveQuestion, cost: Array) -> Array:
    """Two points meet at most two pieces. Any hedge between their slopes bounds that pair; a coin flip needs none."""
    levels, slopes = _pieces(question)
    order = question.order
    exponent = order / (order - 1)
    best = np.zeros(len(cost))
    for first, second in combinations_with_replacement(range(len(slopes)), 2):
        reach = best_gain(np.linalg.norm(slopes[[first]] - slopes[second], axis=1), cost, order)
        if question.kernel == "coin_flip":
            best = np.maximum(best, (levels[:, first] + levels[:, second]) / 2 + reach / 2**exponent)
        else:
            best = np.maximum(best, _balanced(levels[:, first], levels[:, second], reach, exponent))
    return best


def _balanced(first: Array, second: Array, reach: Array, exponent: float) -> Array:
    """The two pieces' supremum under the hedge that makes it the same for both."""

    def ends(share: Array) -> Array:
        return np.array([first + reach * share**exponent, second + reach * (1 - share) ** exponent])

    return ends(_bisected(lambda share: np.less(*ends(share)), np.ones(len(reach)))[0]).max(0)


def _bisected(is_short: Callable[[Array], np.ndarray], high: Array) -> tuple[Array, Array]:
    low = 0 * high
    for _ in range(80):
        middle = (low + high) / 2
        short = is_short(middle)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low, high


def _by_boxes(question: MoveQuestion, cost: Array, tilt: Array, ceilings: Array) -> Array:
    """The ceilings where they hold, and infinity where a move passes one: from a Lipschitz constant or a curvature.

    The moves that could pay are covered with boxes, and a box is halved until its bound is below the ceiling. In a box
    the payoff is at most a slack above its interpolation between the corners, and the cost is at least its tangent at
    the centre. What is left is linear along each axis, so it peaks at a corner.
    """
    coin_flip = question.kernel == "coin_flip"  # Heads moves up, and tails down by as much.
    floor = -question.x if question.nonnegative else -math.inf
    limits = (0, -floor) if coin_flip else (floor, math.inf)
    payoff = question.payoff
    order = question.order
    is_concave = order == 2 and (question.bend < 2 * cost).all()
    if (payoff.lipschitz is None and not is_concave) or question.x.shape[1] > 2:
        raise CannotRecheck("the payoff has no shape or Lipschitz constant from which its ceilings follow")
    stretch = np.linalg.norm(question.frame, 2)
    steepness = math.inf if payoff.lipschitz is None else payoff.lipschitz * stretch
    pull = np.linalg.norm(tilt, axis=1)
    # No longer move gains anything.
    if payoff.lipschitz is None:
        reach = np.linalg.norm(question.slopes(question.x) - tilt, axis=1) / (cost - question.bend / 2)
    elif order > 1:
        reach = ((steepness + pull) / cost) ** (1 / (order - 1))
    else:
        reach = np.where(cost > pull, np.ptp(payoff.extremes) / (cost - pull), math.inf)
    open_rows = np.flatnonzero(~(best_gain(steepness + pull, cost, order) <= ceilings))
    if not np.isfinite(reach[open_rows]).all():
        raise CannotRecheck("no finite search covers every move that could pay")
    lows, highs = (np.clip(way * reach[:, None] * np.ones_like(tilt), *limits) for way in (-1, 1))
    before = question.signed(question.x)
    top = max(question.sign * end for end in payoff.extremes)
    bend = payoff.sag(question.sign) * stretch**2
    corners = np.array(list(product((-1.0, 1.0), repeat=tilt.shape[1])))

    def bounds(rows: np.ndarray, centres: Array, halves: Array) -> tuple[Array, Array]:
        """For each box a bound on the net gain, and the largest net gain at a corner."""
        moves = centres[:, None] + corners * halves[:, None]
        ends = [question.x[rows, None] + way * moves @ question.frame.T for way in (1, -1)[: 1 + coin_flip]]
        values = np.mean([question.signed(end.reshape(-1, end.shape[2])).reshape(end.shape[:2]) for end in ends], 0)
        tilted = (moves * tilt[rows, None]).sum(2)
        gains = values - before[rows, None] - tilted
        lengths = np.linalg.norm(centres, axis=1, keepdims=True)
        outward = np.nan_to_num(centres / lengths) * halves @ corners.T
        tangents = cost[rows, None] * (lengths**order + order * lengths ** (order - 1) * outward)
        radii = np.linalg.norm(halves, axis=1)
        bound = (gains - tangents).max(1) + np.fmin(steepness * radii, bend * radii**2 / 2)
        nearest = np.linalg.norm((np.abs(centres) - halves).clip(0), axis=1)
        flat = top - before[rows] - tilted.min(1) - cost[rows] * nearest**order
        return np.minimum(bound, flat), (gains - cost[rows, None] * np.linalg.norm(moves, axis=2) ** order).max(1)

    passed = ceilings < 0  # Not moving gains 0.
    for start in range(0, len(open_rows), 64):
        rows = open_rows[start : start + 64]
        passed[_passed(bounds, rows, (highs + lows)[rows] / 2, (highs - lows)[rows] / 2, corners, ceilings)] = True
    return np.where(passed, math.inf, ceilings)


def _passed(
    bounds: Callable[[np.ndarray, Array, Array], tuple[Array, Array]],
    rows: np.ndarray,
    centres: Array,
    halves: Array,
    corners: Array,
    ceilings: Array,
) -> np.ndarray:
    for _ in range(80):
        highest, reached = bounds(rows, centres, halves)
        if (reached > ceilings[rows]).any():
            return rows[reached > ceilings[rows]]
        kept = ~(highest <= ceilings[rows])
        if not kept.any():
            return rows[:0]
        if kept.sum() * len(corners) > 2_000_000:
            break
        centres = (centres[kept, None] + corners * halves[kept, None] / 2).reshape(-1, centres.shape[1])
        halves = np.repeat(halves[kept] / 2, len(corners), axis=0)
        rows = np.repeat(rows[kept], len(corners))
    raise CannotRecheck("the search neither proved nor refuted the scenarios' ceilings")
