"""Prove ceilings in one or two dimensions, from a payoff's values and its Lipschitz constant or curvature.

The moves that could pay are covered with boxes, and a box is halved until its bound is below the scenario's ceiling.
In a box the payoff is at most a slack above its interpolation between the corners, and the cost is at least its tangent
at the centre. What is left is linear along each axis, so it peaks at a corner.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from rrisk.verify.audit import CannotRecheck
from rrisk.verify.moves import Question
from rrisk.verify.run import Array
from rrisk.verify.transforms import best_gain

_ROWS_AT_ONCE = 64
_MOST_BOXES = 2_000_000


def search(
    question: Question,
    cost: Array,
    tilt: Array,
    ceilings: Array,
    limits: tuple[Array | float, Array | float] = (-math.inf, math.inf),
    coin_flip: bool = False,
) -> Array:
    """The ceilings where they hold for all moves within the `limits`, and infinity where a move passes one."""
    payoff = question.payoff
    order = question.penalty.order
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
    bend = max(0, *(-question.sign * end for end in payoff.curvature)) * stretch**2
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
    for start in range(0, len(open_rows), _ROWS_AT_ONCE):
        rows = open_rows[start : start + _ROWS_AT_ONCE]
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
        if kept.sum() * len(corners) > _MOST_BOXES:
            break
        centres = (centres[kept, None] + corners * halves[kept, None] / 2).reshape(-1, centres.shape[1])
        halves = np.repeat(halves[kept] / 2, len(corners), axis=0)
        rows = np.repeat(rows[kept], len(corners))
    raise CannotRecheck("the search neither proved nor refuted the scenarios' ceilings")
