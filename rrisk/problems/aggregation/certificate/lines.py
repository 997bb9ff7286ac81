"""Which proven dual lines a problem has."""

import math

from rrisk.core.checks import Array
from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.certificate.affine import affine_line, affine_pieces
from rrisk.problems.aggregation.certificate.best_case import best_es_lines
from rrisk.problems.aggregation.certificate.grid import grid_applies, grid_line
from rrisk.problems.aggregation.certificate.lattice import lattice_applies, lattice_line
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line


def general_lines(discrete: DiscreteProblem, side: str) -> list[Line]:
    """Those that need no potentials."""
    return best_es_lines(discrete) if side == "best" and discrete.mass is not None else []


def learned_lines(
    discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float, penalty: TransportPenalty
) -> list[Line]:
    """Those that follow from potentials, given at the scenarios as (scenarios, blocks). Any potentials will do."""
    if affine_pieces(discrete, side) is None:
        if lattice_applies(discrete, side):
            lines = [lattice_line(discrete, side, potentials, multiplier)]
        else:
            lines = [grid_line(discrete, side, potentials, multiplier)] if grid_applies(discrete, side) else []
        if discrete.has_knapsack and (side == "worst" or discrete.mass is None):
            from rrisk.problems.aggregation.certificate.knapsack import knapsack_lines  # Numba is slow to load.

            lines += knapsack_lines(discrete, side, potentials, multiplier, penalty)
        return lines
    lines = [affine_line(discrete, potentials, multiplier)[0]]
    # The bound is convex in the multiplier, so walk from the learned one while it falls.
    for factor in () if penalty.fixed_multiplier else (1.003, 1 / 1.003):
        best = min(lines, key=lambda line: line.bound(penalty))
        while 1e-3 < factor < 1e3:
            line = affine_line(discrete, potentials, best.multiplier * factor)[0]
            if not line.bound(penalty) < best.bound(penalty) or not math.isfinite(line.multiplier):
                break
            lines.append(best := line)
            factor **= 2
    return lines
