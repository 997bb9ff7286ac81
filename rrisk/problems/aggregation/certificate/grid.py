"""A proven dual line from any potentials, for a Lipschitz or smooth loss of two risks.

Each risk's values are grouped into cells. On a pair of cells the loss is bounded by its Lipschitz constant or its
curvature, and the cost by the distance between cells, so the search over y is global.
"""

import numba
import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand

_CELLS = 1024


def grid_applies(discrete: DiscreteProblem, side: str) -> bool:
    is_tame = downward_bend(discrete, side) < np.inf or discrete.loss.steepness(*discrete.extremes) is not None
    is_norm = discrete.cost.separable or discrete.cost.euclidean
    is_concave = side == "worst" or discrete.mass is None
    return discrete.dimension == 2 and discrete.univariate and is_tame and is_norm and is_concave


def grid_line(discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float) -> Line:
    integrand = Integrand(discrete, side)
    first, second = (_Cells(discrete, column, potentials[:, column]) for column in (0, 1))
    ceiling = _ceiling(discrete, side, first, second)
    least = np.add.outer(first.least, second.least)
    gains = [-least, ceiling / discrete.mass - least] if discrete.mass is not None else [ceiling - least]
    if discrete.cost.separable:
        down, across = (multiplier * cells.distances() ** discrete.cost.exponent for cells in (first, second))
        suprema = [_max_plus(across, _max_plus(down, gain).T.copy())[second.of_row, first.of_row] for gain in gains]
    else:
        edges = first.low, first.high, second.low, second.high
        places = np.ascontiguousarray(discrete.places)
        suprema = [_branch_and_bound(_pyramid(gain), *edges, places, multiplier) for gain in gains]
    influence = first.least[first.of_row] + second.least[second.of_row] + integrand.joined(np.array(suprema))[0]
    labels = np.column_stack([first.of_row, second.of_row]).astype(np.int16)
    evidence = {"kind": "grid", "multiplier": multiplier, "potentials": potentials, "cells": labels}
    return Line(multiplier, float(discrete.weights @ influence), influence, evidence)


def downward_bend(discrete: DiscreteProblem, side: str) -> float:
    """How far the loss, negated for the best case, may curve downward. It is inf if that is not known."""
    lowest, highest = discrete.loss.curvature() or (-np.inf, np.inf)
    return max(-lowest if side == "worst" else highest, 0.0)


def _ceiling(discrete: DiscreteProblem, side: str, first: "_Cells", second: "_Cells") -> Array:
    """A bound on the loss, negated for the best case, on each pair of cells."""

    def losses(down: Array, across: Array) -> Array:
        points = np.stack(np.meshgrid(down, across, indexing="ij"), axis=-1)
        return SIGNS[side] * discrete.loss.values(points.reshape(-1, 2)).reshape(points.shape[:2])

    if np.isfinite(bend := downward_bend(discrete, side)):
        # Adding bend x |y - centre|² / 2 makes the function convex, and so largest at a corner.
        corners = np.max([losses(down, across) for down in first.ends for across in second.ends], axis=0)
        return corners + bend / 2 * np.add.outer(first.radii**2, second.radii**2)
    steepness = discrete.loss.steepness(*discrete.extremes)
    assert steepness is not None
    return losses(first.centres, second.centres) + np.add.outer(steepness[0] * first.radii, steepness[1] * second.radii)


class _Cells:
    """Runs of one risk's sorted values. Steps even in sqrt(width x mass) make the mean width smallest."""

    def __init__(self, discrete: DiscreteProblem, column: int, potential: Array) -> None:
        order = discrete.orders[column]
        values, places = discrete.values[order, column], discrete.places[order, column]
        gaps = np.diff(values, prepend=values[0])
        effort = np.cumsum(np.sqrt(gaps * discrete.weights[order]))
        few = np.count_nonzero(gaps) < _CELLS
        labels = np.cumsum(gaps > 0) if few else np.floor(effort / effort[-1] * (_CELLS - 1))
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        ends = np.append(starts[1:], len(values)) - 1
        self.of_row = np.empty(len(values), dtype=int)
        self.of_row[order] = np.repeat(np.arange(len(starts)), ends - starts + 1)
        self.centres, self.radii = (values[starts] + values[ends]) / 2, (values[ends] - values[starts]) / 2
        self.ends = values[starts], values[ends]
        self.low, self.high = places[starts], places[ends]
        self.least = np.minimum.reduceat(potential[order], starts)  # The potential, made constant on each cell.

    def distances(self) -> Array:
        ahead = np.subtract.outer(self.low, self.high).clip(0)
        return ahead + ahead.T


@numba.njit(cache=True)
def _max_plus(costs: Array, gains: Array) -> Array:
    """best[i, k] = max over j of gains[j, k] - costs[i, j]."""
    best = np.full(gains.shape, -np.inf)
    for i in range(len(gains)):
        row = best[i]
        for j in range(len(gains)):
            cost, offered = costs[i, j], gains[j]
            for k in range(len(row)):
                found = offered[k] - cost
                row[k] = found if found > row[k] else row[k]
    return best


def _pyramid(gain: Array) -> Array:
    """Level l holds the maxima over squares of 2^l cells a side."""
    depth = (max(gain.shape) - 1).bit_length()
    levels = np.full((depth + 1, 2**depth, 2**depth), -np.inf)
    levels[0, : gain.shape[0], : gain.shape[1]] = gain
    for level in range(depth):
        side = 2 ** (depth - level - 1)
        levels[level + 1, :side, :side] = levels[level, : 2 * side, : 2 * side].reshape(side, 2, side, 2).max((1, 3))
    return levels


@numba.njit(cache=True)
def _branch_and_bound(
    levels: Array, low0: Array, high0: Array, low1: Array, high1: Array, places: Array, multiplier: float
) -> Array:
    """For each place, the largest gain less multiplier x Euclidean distance, skipping squares that cannot hold it."""
    suprema = np.empty(len(places))
    stack = np.empty((4 * len(levels) + 4, 3), dtype=np.int64)
    winner = (0, 0, 0)
    for row in np.argsort(places[:, 0]):
        x0, x1, best, height = places[row, 0], places[row, 1], -np.inf, 2
        stack[0], stack[1] = (len(levels) - 1, 0, 0), winner  # A neighbour's winner is a good first guess.
        while height:
            height -= 1
            level, i, j = stack[height]
            if levels[level, i, j] <= best:
                continue
            gap0 = max(low0[i << level] - x0, x0 - high0[min((i + 1) << level, len(high0)) - 1], 0.0)
            gap1 = max(low1[j << level] - x1, x1 - high1[min((j + 1) << level, len(high1)) - 1], 0.0)
            bound = levels[level, i, j] - multiplier * np.sqrt(gap0 * gap0 + gap1 * gap1)
            if bound > best and level == 0:
                best, winner = bound, (0, i, j)
            elif bound > best:
                for child in range(4):
                    stack[height] = (level - 1, 2 * i + child // 2, 2 * j + child % 2)
                    height += 1
        suprema[row] = best
    return suprema
