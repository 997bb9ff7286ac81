"""Each scenario's best move: a multiple-choice knapsack, solved by branch and bound.

For a scenario x, maximise curve(Σ u_i(y_i)) - Σ [H_i(y_i) + λ c_i(y_i - x_i)] over the atoms y. Here c_i(m) is |m|,
or |m| + m in a risk that is `doubled`. On a box of atoms, and for any slope θ >= 0, that is at most

    max_s [curve(s) - θ s] + Σ max_{y_i} [θ u_i(y_i) - H_i(y_i) - λ c_i(y_i - x_i)].

Every bound returned is such a sum, so it holds wherever the search stops. All functions are linear between knots, so
each maximum lies at a knot, at an end of the box, or at x_i. No sum is ever rounded to a lattice.
"""

from typing import NamedTuple

import numba
import numpy as np

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled

# LLVM inlines these far sooner than Numba does. They allocate nothing, so they need no reference counts.
_inlined = numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, error_model="numpy")


class KnapsackArrays(NamedTuple):
    """What the search reads of the atoms, knots and curve. `heights` is H at the knots, with one spare entry."""

    starts: np.ndarray
    places: Array
    terms: Array
    cells: np.ndarray
    shares: Array
    knots: np.ndarray
    knot_places: Array
    knot_terms: Array
    heights: Array
    multiplier: float
    doubled: Array
    sums: Array
    payments: Array
    pieces: np.ndarray


@compiled
def best_moves(
    sack: KnapsackArrays, own: np.ndarray, cutoffs: Array, pinned: np.ndarray, tolerance: float, most_nodes: int
) -> tuple[Array, Array, np.ndarray]:
    """For each row of `own`: a bound on the maximum, the best value found, and its atoms.

    A search ends when its bound is within `tolerance` of the best value, or of the row's cutoff. A row's `pinned`
    atom, unless it is -1, must be among those chosen.
    """
    size, dimension = own.shape
    bounds = np.empty(size)
    values = np.empty(size)
    targets = own.copy()
    room = most_nodes + len(sack.pieces) + 2
    boxes = np.empty((room, 2, dimension), dtype=np.int32)
    ceilings = np.empty(room)
    slopes = np.empty(room)
    piece_of = np.empty(room, dtype=np.int64)
    choices = np.empty((3, dimension + 1), dtype=np.int32)
    root_slopes = np.zeros(len(sack.pieces))
    unclosed = 0.0  # What the last search left of its gap. One for a like scenario would do no better.
    for row in range(size):
        home = own[row]
        best = _value(sack, home, home)
        closed = -np.inf
        if row > 0 and pinned[row] == pinned[row - 1]:
            # The neighbour's best move is often good here too, and its bound holds up to the cost of the way there.
            inherited = _value(sack, home, targets[row - 1])
            ceiling = bounds[row - 1]
            for risk in range(dimension):
                ceiling += (1 + 1e-14) * _charge(sack, risk, sack.places[home[risk]] - sack.places[own[row - 1, risk]])
            if inherited > best:
                best = inherited
                _copy(targets[row - 1], targets[row])
            if ceiling <= best + tolerance + unclosed:
                values[row] = best
                bounds[row] = max(best, ceiling)
                continue
        count = len(sack.pieces)
        for node in range(count):
            for risk in range(dimension):
                boxes[node, 0, risk] = sack.starts[risk]
                boxes[node, 1, risk] = sack.starts[risk + 1] - 1
                if sack.starts[risk] <= pinned[row] < sack.starts[risk + 1]:
                    boxes[node, 0, risk] = boxes[node, 1, risk] = pinned[row]
            ceilings[node] = np.inf
            slopes[node] = root_slopes[node]
            piece_of[node] = node
        for visit in range(most_nodes + len(sack.pieces)):
            node = _highest(ceilings, count)
            enough = max(best, cutoffs[row]) + tolerance
            if ceilings[node] <= enough:
                break
            piece = piece_of[node]
            bound, slope, mixed = _relax(sack, home, boxes[node], piece, slopes[node], enough, choices)
            bound = min(bound, ceilings[node])
            if visit < len(sack.pieces) and slope > 0:
                root_slopes[piece] = slope  # The next scenario is likely to be ruled out by the same slope.
            risk, split = -1, 0
            if bound > enough:
                if mixed:
                    risk, split = _round(sack, choices)
                for choice in range(3 if mixed else 1):
                    value = _value(sack, home, choices[choice])
                    if value > best + 1e-3 * tolerance:
                        best = value
                        _copy(choices[choice], targets[row])
            if risk < 0 or bound <= max(best, cutoffs[row]) + tolerance:
                closed = max(closed, bound)
                ceilings[node] = -np.inf
                continue
            for end in range(2):
                _copy(boxes[node, end], boxes[count, end])
            boxes[node, 1, risk] = split
            boxes[count, 0, risk] = split + 1
            ceilings[node] = ceilings[count] = bound
            slopes[node] = slopes[count] = slope
            piece_of[count] = piece
            count += 1
            if count == room:
                break
        values[row] = best
        bounds[row] = max(best, closed, ceilings[_highest(ceilings, count)])
        unclosed = max(bounds[row] - max(best, cutoffs[row]) - tolerance, 0.0)
    return bounds, values, targets


# Numba takes seconds to compile an assignment to a slice, or np.argmax.
@_inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for item in range(len(target)):
        target[item] = source[item]


@_inlined
def _highest(values: Array, count: int) -> int:
    highest = 0
    for item in range(1, count):
        if values[item] > values[highest]:
            highest = item
    return highest


@_inlined
def _charge(sack: KnapsackArrays, risk: int, move: float) -> float:
    return sack.multiplier * (abs(move) + sack.doubled[risk] * move)


@_inlined
def _outlay(sack: KnapsackArrays, risk: int, atom: int, place: float) -> float:
    cell = sack.cells[atom]
    height = sack.heights[cell] + sack.shares[atom] * (sack.heights[cell + 1] - sack.heights[cell])
    return height + _charge(sack, risk, sack.places[atom] - place)


@_inlined
def _value(sack: KnapsackArrays, home: np.ndarray, choice: np.ndarray) -> float:
    total = 0.0
    value = 0.0
    for risk in range(len(home)):
        total += sack.terms[choice[risk]]
        value -= _outlay(sack, risk, choice[risk], sack.places[home[risk]])
    point = len(sack.sums) - 1
    while point > 0 and total < sack.sums[point]:
        point -= 1
    if point == len(sack.sums) - 1 or total < sack.sums[point]:
        return value + sack.payments[point]
    share = (total - sack.sums[point]) / (sack.sums[point + 1] - sack.sums[point])
    return value + sack.payments[point] + share * (sack.payments[point + 1] - sack.payments[point])


@_inlined
def _scan(
    sack: KnapsackArrays, home: np.ndarray, box: np.ndarray, piece: int, slope: float, weight: float, choice: np.ndarray
) -> tuple[float, float, float]:
    """Maximise slope x slack + weight x value. Returns the value, the slack Σ u_i - s, and the size of its parts."""
    first, last = sack.pieces[piece]
    point = first
    for other in range(first + 1, last + 1):
        if weight * (sack.payments[other] - sack.payments[point]) > slope * (sack.sums[other] - sack.sums[point]):
            point = other
    choice[-1] = point
    value = sack.payments[point]
    total = 0.0
    size = abs(sack.sums[point])
    for risk in range(len(home)):
        low, high = box[0, risk], box[1, risk]
        place = sack.places[home[risk]]
        atom = min(max(home[risk], low), high)
        top = slope * sack.terms[atom] - weight * _outlay(sack, risk, atom, place)
        for end in (low, high):
            found = slope * sack.terms[end] - weight * _outlay(sack, risk, end, place)
            if found > top:
                top, atom = found, end
        for knot in range(np.uint32(sack.cells[low] + 1), np.uint32(sack.cells[high] + 1)):
            outlay = sack.heights[knot] + _charge(sack, risk, sack.knot_places[knot] - place)
            found = slope * sack.knot_terms[knot] - weight * outlay
            if found > top:
                top, atom = found, sack.knots[knot]
        choice[risk] = atom
        value -= _outlay(sack, risk, atom, place)
        total += sack.terms[atom]
        size += abs(sack.terms[atom])
    return value, total - sack.sums[point], size


@_inlined
def _relax(
    sack: KnapsackArrays,
    home: np.ndarray,
    box: np.ndarray,
    piece: int,
    slope: float,
    enough: float,
    choices: np.ndarray,
) -> tuple[float, float, bool]:
    """The least bound over θ, that θ, and whether it mixes two choices.

    If so, `choices[1]` falls short of its point on the curve and `choices[2]` does not. If not, `choices[0]` is best.
    """
    bound = np.inf
    best_slope = slope
    short_value = short_slack = ample_value = ample_slack = np.nan
    weight = 1.0
    for attempt in range(24):
        value, slack, size = _scan(sack, home, box, piece, slope, weight, choices[0])
        if weight == 0 and slack < 0:
            return -np.inf, best_slope, False
        found = value + slope * (slack + 1e-15 * len(home) * size)  # With what rounding may have taken off the sum.
        if weight > 0 and found < bound:
            bound, best_slope = found, slope
        if bound <= enough or (slope == 0 and slack >= 0):
            return bound, best_slope, False
        # Before both kinds of choice are known, these are comparisons with NaN.
        noise = 1e-13 * (abs(value) + slope * size)
        reach = value + slope * slack - noise
        if reach <= short_value + slope * short_slack and reach <= ample_value + slope * ample_slack:
            break
        side = 1 if slack < 0 else 2
        _copy(choices[0], choices[side])
        if slack < 0:
            short_value, short_slack = value, slack
        else:
            ample_value, ample_slack = value, slack
        weight = 1.0
        if np.isnan(short_value):
            slope = slope / 1.3 if attempt == 0 else 0.0
        elif np.isnan(ample_value) and attempt == 0 and slope > 0:
            slope *= 1.3
        elif np.isnan(ample_value):
            slope, weight = 1.0, 0.0  # The largest sum in the box.
        else:
            slope = max((short_value - ample_value) / (ample_slack - short_slack), 0.0)
    return bound, best_slope, True


@_inlined
def _round(sack: KnapsackArrays, choices: np.ndarray) -> tuple[int, int]:
    """Walk from the short choice to the ample one, and leave the two atoms around the crossing in `choices[:2]`.

    Returns the risk to branch on and the lower of the two atoms, or -1 if the short choice lies on the curve.
    """
    short, ample = choices[1], choices[2]
    dimension = len(short) - 1
    slack = -sack.sums[ample[-1]]
    last = -1
    for risk in range(dimension):
        slack += sack.terms[short[risk]]
        if short[risk] != ample[risk]:
            last = risk
    if slack >= 0 and short[-1] != ample[-1]:
        return -1, 0
    for risk in range(last + 1):
        below, above = short[risk], ample[risk]
        slack -= sack.terms[below]
        if below != above and (slack + sack.terms[above] >= 0 or risk == last):
            while abs(above - below) > 1:
                middle = (above + below) // 2
                if slack + sack.terms[middle] >= 0:
                    above = middle
                else:
                    below = middle
            short[risk] = below
            _copy(short, choices[0])
            choices[0, risk] = above
            return risk, min(below, above)
        short[risk] = above
        slack += sack.terms[above]
    return -1, 0
