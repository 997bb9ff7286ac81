"""Branch and bound for max over u of g(z + u) - cost |u|^order - tilt · u, at many points z of a line or a plane.

g is given on a grid, whose cells are the leaves of a k-d tree that serves all points.
Every cell has a plane and a constant that lie above g in it. The cost is convex, so the bound in a cell is
exact to second order in its width, and a search opens only a few cells at each level.
"""

from __future__ import annotations

import math

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled

Span = tuple[int, int, int, int]  # The first and last node of a cell along each axis.

_UNDEFINED = -1e100
_PATIENCE = 200  # Where many cells tie, the tolerance grows fourfold after every so many visits.


class PlaneTree:
    """Over a grid with `values` at its nodes, and at most `slack` above their interpolation in each cell.

    Each axis has a power of two of cells; for one dimension, the second axis is [0, 0].
    """

    def __init__(self, axes: tuple[Array, Array], values: Array, slack: Array | float, highest: float) -> None:
        self.axes = axes
        slacks = np.zeros((len(axes[0]) - 1, len(axes[1]) - 1)) + slack
        self.cells = _build(*axes, values.clip(_UNDEFINED, -_UNDEFINED), slacks, float(highest))

    def search(
        self, z: Array, unmoved: Array, cost: Array, tilt: Array, order: float, tolerance: float
    ) -> tuple[Array, Array]:
        """For each point a bound on the maximum, and five moves to try in the best cell. `unmoved` is g(z).

        A cell that could gain no more than `tolerance` is not opened, and counts with its bound.
        """
        z, unmoved, cost, tilt = (np.array(array, dtype=np.float64, order="C") for array in (z, unmoved, cost, tilt))
        return _search(self.cells, *self.axes, z, unmoved, cost, tilt, float(order), float(tolerance))


@compiled(inline="always")
def _half(first: Array, second: Array, span: Span, upper: int) -> Span:
    """One half of a cell, cut across its longer side."""
    i0, i1, j0, j1 = span
    if j1 - j0 == 1 or (i1 - i0 > 1 and first[i1] - first[i0] >= second[j1] - second[j0]):
        return ((i0 + i1) // 2, i1, j0, j1) if upper else (i0, (i0 + i1) // 2, j0, j1)
    return (i0, i1, (j0 + j1) // 2, j1) if upper else (i0, i1, j0, (j0 + j1) // 2)


@compiled(inline="always")
def _span(spans: Array, row: int) -> Span:
    return int(spans[row, 0]), int(spans[row, 1]), int(spans[row, 2]), int(spans[row, 3])


@compiled
def _build(first: Array, second: Array, values: Array, slacks: Array, highest: float) -> Array:
    """Cell k has the halves 2k and 2k + 1. Its row is the plane's height at the centre, its slopes, the constant."""
    leaves = slacks.size
    spans = np.zeros((2 * leaves, 4), np.int32)
    cells = np.zeros((2 * leaves, 4))
    spans[1, 1], spans[1, 3] = slacks.shape
    for k in range(2, 2 * leaves):
        spans[k, 0], spans[k, 1], spans[k, 2], spans[k, 3] = _half(first, second, _span(spans, k // 2), k % 2)
    for k in range(leaves, 2 * leaves):
        i, _, j, _ = _span(spans, k)
        a, b, c, d = values[i, j], values[i + 1, j], values[i, j + 1], values[i + 1, j + 1]
        cells[k, 0] = cells[k, 3] = min(max(a, b, c, d) + slacks[i, j], highest)
        if min(a, b, c, d) > _UNDEFINED:
            cells[k, 0] = (a + b + c + d + abs(a - b - c + d)) / 4 + slacks[i, j]
            cells[k, 1] = (b - a + d - c) / (2 * (first[i + 1] - first[i]) or 1.0)
            cells[k, 2] = (c - a + d - b) / (2 * (second[j + 1] - second[j]) or 1.0)
    for k in range(leaves - 1, 0, -1):
        i0, i1, j0, j1 = _span(spans, k)
        gx, gy = (cells[2 * k, 1] + cells[2 * k + 1, 1]) / 2, (cells[2 * k, 2] + cells[2 * k + 1, 2]) / 2
        height = -math.inf
        for half in range(2 * k, 2 * k + 2):
            m0, m1, n0, n1 = _span(spans, half)
            rise = gx * (first[i0] - first[m0] + (first[i1] - first[m1])) / 2
            rise += gy * (second[j0] - second[n0] + (second[j1] - second[n1])) / 2
            twist = abs(cells[half, 1] - gx) * (first[m1] - first[m0]) / 2
            twist += abs(cells[half, 2] - gy) * (second[n1] - second[n0]) / 2
            rounding = 1e-15 * (abs(cells[half, 0]) + abs(rise) + twist)
            height = max(height, cells[half, 0] + rise + twist + rounding)
        cells[k, 0], cells[k, 1], cells[k, 2], cells[k, 3] = height, gx, gy, max(cells[2 * k, 3], cells[2 * k + 1, 3])
    return cells


@compiled
def _power(square: float, order: float) -> float:
    return square if order == 2 else square ** (order / 2)


@compiled
def _bound(
    cell: tuple[float, ...], box: tuple[float, ...], cost: float, tilt: tuple[float, float], order: float
) -> tuple[float, float, float]:
    """A bound over the moves in `box`, and a move that comes close to it."""
    left, right, bottom, top = box
    gx, gy = cell[1] - tilt[0], cell[2] - tilt[1]
    steepness = math.sqrt(gx * gx + gy * gy)
    if order == 2:
        stretch = 0.5 / cost
    elif order == 1 or steepness == 0:
        stretch = 1e100 if steepness > cost else 0.0
    else:
        stretch = min((steepness / (cost * order)) ** (1 / (order - 1)) / steepness, 1e100)
    u, v = min(max(stretch * gx, left), right), min(max(stretch * gy, bottom), top)
    square = u * u + v * v
    paid = cost * _power(square, order)
    plane = cell[0] + cell[1] * (u - (left + right) / 2) + cell[2] * (v - (bottom + top) / 2)
    bound = plane - tilt[0] * u - tilt[1] * v - paid
    if order != 2 and (square > 0 or stretch > 0):  # The clipped move is not the best, so add what its tangent allows.
        pull = order * paid / square if square > 0 else 0.0
        rx, ry = gx - pull * u, gy - pull * v
        bound += max(rx * (left - u), rx * (right - u)) + max(ry * (bottom - v), ry * (top - v))
    near_u, near_v = min(max(0.0, left), right), min(max(0.0, bottom), top)
    flat = cell[3] - min(tilt[0] * left, tilt[0] * right) - min(tilt[1] * bottom, tilt[1] * top)
    return min(bound, flat - cost * _power(near_u * near_u + near_v * near_v, order)), u, v


@compiled
def _search(
    cells: Array,
    first: Array,
    second: Array,
    z: Array,
    unmoved: Array,
    cost: Array,
    tilt: Array,
    order: float,
    tolerance: float,
) -> tuple[Array, Array]:
    tops = unmoved.copy()
    moves = np.zeros((len(z), 5, 2))
    stack = np.zeros((64, 5), np.int64)  # A row is a cell's span, then its number.
    bounds = np.zeros(64)
    for row in range(len(z)):
        stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3], stack[0, 4] = 0, len(first) - 1, 0, len(second) - 1, 1
        bounds[0] = math.inf
        size = 1
        visits = 0
        unopened = -math.inf
        own_tilt = (tilt[row, 0], tilt[row, 1])
        allowed = tolerance
        while size:
            size -= 1
            if bounds[size] <= tops[row] + allowed:
                unopened = max(unopened, bounds[size])
                continue
            visits += 1
            if visits % _PATIENCE == 0:
                allowed *= 4
            span = _span(stack, size)
            parent = stack[size, 4]
            base = size
            for k in range(2 * parent, 2 * parent + 2):
                i0, i1, j0, j1 = _half(first, second, span, k % 2)
                box = first[i0] - z[row, 0], first[i1] - z[row, 0], second[j0] - z[row, 1], second[j1] - z[row, 1]
                cell = cells[k, 0], cells[k, 1], cells[k, 2], cells[k, 3]
                bound, u, v = _bound(cell, box, cost[row], own_tilt, order)
                if bound <= tops[row]:
                    continue
                if 2 * k >= len(cells):
                    tops[row], moves[row, 4, 0], moves[row, 4, 1] = bound, u, v
                    for corner in range(4):
                        moves[row, corner, 0], moves[row, corner, 1] = box[corner // 2], box[2 + corner % 2]
                    continue
                slot = size
                if size > base and bounds[base] > bound:  # The more promising half is opened first.
                    slot = base
                    bounds[size] = bounds[base]
                    for entry in range(5):
                        stack[size, entry] = stack[base, entry]
                stack[slot, 0], stack[slot, 1], stack[slot, 2], stack[slot, 3], stack[slot, 4] = i0, i1, j0, j1, k
                bounds[slot] = bound
                size = size + 1
        tops[row] = max(tops[row], unopened)
    return tops, moves
