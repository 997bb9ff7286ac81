"""Exact shifts: in closed form for piecewise-linear payoffs, and on a grid for any payoff in one or two dimensions."""

from __future__ import annotations

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.functions.structure import structure_of
from rrisk.problems.moves.exact import solve_exactly
from rrisk.problems.shift.certificate import ShiftTransform, method_for
from rrisk.problems.shift.problem import Shift


def obstacle(problem: Shift) -> str | None:
    dimension = problem.reference.dimension
    known = structure_of(problem.checked_payoff(dimension), dimension)
    signs = [1 if side == "worst" else -1 for side in sides(problem.side)]
    if problem.field != "free":
        return f"it searches all shifts, and field={problem.field} asks for one family of them"
    if problem.moments and dimension > 1:
        return "it keeps to moments only in one dimension"
    if not all(method_for(known, sign, problem.order, problem.norm != "cameron_martin") for sign in signs):
        return (
            "in more than two dimensions the payoff must be a basket, a FactorSum at the order 2, or a maximum of "
            "affine functions (for its best case, at an order above 1)"
        )
    return None


def solve(problem: Shift, seed: int) -> Result:
    return solve_exactly(problem, seed, ShiftTransform)
