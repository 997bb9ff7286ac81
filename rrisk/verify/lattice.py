"""A dual line for a smooth loss under a weighted L1 cost, from potentials that are linear between some nodes.

Between nodes the loss passes its multilinear interpolant by at most its downward curvature times width² / 8 for each
risk. With that added, a scenario's supremum is convex between nodes, so its own interpolant bounds it.
"""

from functools import reduce

import numpy as np
from scipy.interpolate import interpn

from rrisk.verify.audit import Audit, CannotRecheck
from rrisk.verify.ball import Ball, Line, require_applies
from rrisk.verify.run import Array, Record


def lattice(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    sag = -min(0.0, *(sign * bound for bound in ball.loss.curvature))
    if sag == np.inf:
        raise CannotRecheck("the loss has no bound on its curvature")
    is_es = ball.measure == "es"
    require_applies(ball.is_l1 and dual["multiplier"] >= 0 and (ball.measure == "mean" or (is_es and sign > 0)))
    parts = [dual["risks"] == risk for risk in range(ball.dimension)]
    nodes = [ball.values[dual["rows"][part], risk] for risk, part in enumerate(parts)]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
    ceilings = sign * ball.loss.values(points.reshape(-1, ball.dimension)).reshape(points.shape[:-1])
    ceilings += sag / 8 * reduce(np.add.outer, map(_squared_widths, nodes, ball.values.T))
    potentials = reduce(np.add.outer, [dual["potentials"][part] for part in parts])

    def suprema(payments: Array) -> Array:
        best = payments - potentials
        for risk, axis in enumerate(nodes):
            line = np.moveaxis(best, risk, 0)
            steps = dual["multiplier"] * ball.cost_weights[risk] * np.diff(axis)
            for node, step in enumerate(steps):
                line[node + 1] = np.maximum(line[node + 1], line[node] - step)
            for node, step in reversed(list(enumerate(steps))):
                line[node] = np.maximum(line[node], line[node + 1] - step)
        return interpn(nodes, best + potentials, ball.values)

    inside = suprema(ceilings / ball.mass if is_es else ceilings)
    return Line(dual["multiplier"], ball.joined(suprema(0 * ceilings) if is_es else inside, inside))


def _squared_widths(nodes: Array, values: Array) -> Array:
    """For each node, that of the wider cell beside it. A cell with no value inside does not count."""
    inside = np.searchsorted(np.sort(values), nodes[1:]) > np.searchsorted(np.sort(values), nodes[:-1], side="right")
    squares = np.diff(nodes) ** 2 * inside
    return np.maximum(np.append(squares, 0), np.append(0, squares))
