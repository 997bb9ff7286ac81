"""Which proven dual lines a problem has."""

import math

from rrisk.core.checks import Array
from rrisk.functions.budgets import Budget, fixed_price
from rrisk.problems.aggregation.certificate.affine import affine_line, affine_pieces
from rrisk.problems.aggregation.certificate.best_case import best_es_lines
from rrisk.problems.aggregation.certificate.grid import grid_applies, grid_line
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line


def general_lines(case: DiscreteProblem, side: str) -> list[Line]:
    """Those that need no potentials."""
    return best_es_lines(case) if side == "best" and case.mass is not None else []


def learned_lines(case: DiscreteProblem, side: str, potentials: Array, price: float, budget: Budget) -> list[Line]:
    """Those that follow from potentials, given at the scenarios as (scenarios, blocks). Any potentials will do."""
    if affine_pieces(case, side) is None:
        return [grid_line(case, side, potentials, price)] if grid_applies(case, side) else []
    lines = [affine_line(case, potentials, price)[0]]
    # The bound is convex in the price, so walk from the learned one while it falls.
    for factor in () if fixed_price(budget) else (1.003, 1 / 1.003):
        best = min(lines, key=lambda line: line.bound(budget))
        while 1e-3 < factor < 1e3:
            line = affine_line(case, potentials, best.price * factor)[0]
            if not line.bound(budget) < best.bound(budget) or not math.isfinite(line.price):
                break
            lines.append(best := line)
            factor **= 2
    return lines
