"""A dual line for a Lipschitz loss of two risks, from potentials that are constant on runs of each risk's values.

On a pair of such cells the loss is at most its value at the centre plus its steepness times the half-widths, and a move
costs at least the gap to the cells. A loss of known curvature passes its highest corner by no more than that allows.
"""

from typing import NamedTuple

import numpy as np

from rrisk.verify.audit import Audit, CannotRecheck
from rrisk.verify.ball import Ball, Line, require_applies
from rrisk.verify.run import Array, Record

_ROWS_AT_ONCE = 256


class Cells(NamedTuple):
    """One risk's cells in rising order. `lows` and `highs` are their ends in the cost's coordinate."""

    of_row: np.ndarray
    centres: Array
    radii: Array
    lows: Array
    highs: Array
    potentials: Array


def grid(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    require_applies(ball.dimension == 2 and (ball.measure == "mean" or (ball.measure == "es" and sign > 0)))
    places = ball.place(ball.values)
    first, second = (
        _cells(ball.values[:, i], places[:, i], dual["cells"][:, i], dual["potentials"][:, i]) for i in (0, 1)
    )
    ceilings = _ceilings(ball, sign, first, second)
    charges = np.add.outer(first.potentials, second.potentials)

    def suprema(gains: Array) -> Array:
        if ball.cost_name == "Euclidean":
            parts = np.array_split(places, len(places) // _ROWS_AT_ONCE + 1)
            return np.concatenate([_nearby_best(gains, first, second, part, dual["multiplier"]) for part in parts])
        for cells in (first, second):
            costs = (
                dual["multiplier"]
                * _gaps(cells.lows[:, None], cells.highs[:, None], cells.lows, cells.highs) ** ball.power
            )
            gains = np.column_stack([(gains - row[:, None]).max(0) for row in costs])
        return gains[first.of_row, second.of_row]

    inside = suprema(ceilings / (ball.mass if ball.measure == "es" else 1) - charges)
    outside = suprema(-charges) if ball.measure == "es" else inside
    return Line(dual["multiplier"], ball.weights @ charges[first.of_row, second.of_row] + ball.joined(outside, inside))


def _ceilings(ball: Ball, sign: int, first: Cells, second: Cells) -> Array:
    def losses(down: int, across: int) -> Array:
        axes = first.centres + down * first.radii, second.centres + across * second.radii
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        return sign * ball.loss.values(points.reshape(-1, 2)).reshape(points.shape[:2])

    sag = -min(0.0, *(sign * bound for bound in ball.loss.curvature or (-np.inf, np.inf)))
    if sag < np.inf:
        highest = np.max([losses(down, across) for down in (-1, 1) for across in (-1, 1)], axis=0)
        return highest + sag * np.add.outer(first.radii**2, second.radii**2) / 2
    steepness = ball.loss.steepness(ball.values.min(0), ball.values.max(0))
    if steepness is None:
        raise CannotRecheck("the loss has no Lipschitz constant")
    return losses(0, 0) + np.add.outer(steepness[0] * first.radii, steepness[1] * second.radii)


def _cells(values: Array, places: Array, labels: np.ndarray, potentials: Array) -> Cells:
    order = np.lexsort((labels, values))
    is_first = np.diff(labels[order], prepend=-1) != 0
    starts = np.flatnonzero(is_first)
    low = order[starts]
    high = order[np.append(starts[1:], len(order)) - 1]
    of_row = np.empty(len(order), dtype=int)
    of_row[order] = np.cumsum(is_first) - 1
    least = np.minimum.reduceat(potentials[order], starts)
    return Cells(
        of_row, (values[high] + values[low]) / 2, (values[high] - values[low]) / 2, places[low], places[high], least
    )


def _gaps(lows: Array, highs: Array, other_lows: Array, other_highs: Array) -> Array:
    return np.maximum(lows - other_highs, other_lows - highs).clip(0)


def _nearby_best(gains: Array, first: Cells, second: Cells, places: Array, multiplier: float) -> Array:
    """Each place's largest gain less multiplier x Euclidean distance, by quartering the squares that may hold it."""
    depth = (max(gains.shape) - 1).bit_length()
    padded = np.full((2**depth, 2**depth), -np.inf)
    padded[: len(gains), : gains.shape[1]] = gains
    best = np.full(len(places), -np.inf)
    rows = np.arange(len(places))
    squares = np.zeros((len(places), 2), dtype=int)
    for side in 2 ** np.arange(depth, -1, -1):
        tops = padded.reshape(-1, side, len(padded) // side, side).max((1, 3))[squares[:, 0], squares[:, 1]]
        near, far = np.zeros((2, len(rows)))
        for cells, square, place in zip((first, second), squares.T, places[rows].T, strict=True):
            low = cells.lows.take(square * side, mode="clip")
            high = cells.highs.take((square + 1) * side - 1, mode="clip")
            near += _gaps(low, high, place, place) ** 2
            far += np.maximum(high - place, place - low) ** 2
        bounds = tops - multiplier * np.sqrt(near)
        np.maximum.at(best, rows, tops - multiplier * np.sqrt(far) if side > 1 else bounds)
        kept = bounds >= best[rows]
        rows = np.repeat(rows[kept], 4)
        squares = (2 * squares[kept, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
    return best
