"""Exact shifts: in closed form for piecewise-linear payoffs, and on a grid for any payoff in one or two dimensions."""

from __future__ import annotations

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.problems.shift.exact.formulas import has_formula
from rrisk.problems.shift.multipliers import settle
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.result import Case, Solution, answer


def obstacle(problem: Shift) -> str | None:
    dimension, signs = problem.reference.dimension, [1 if side == "worst" else -1 for side in sides(problem.side)]
    if problem.field != "free":
        return f"it searches all shifts, and field={problem.field} asks for one family of them"
    if problem.moments and dimension > 1:
        return "it keeps to moments only in one dimension"
    if dimension > 2 and not all(has_formula(problem.payoff, dimension, sign, problem.order) for sign in signs):
        return (
            "in more than two dimensions the payoff must be a basket or a maximum of affine functions (for the best "
            "case of the latter, with an order above 1)"
        )
    return None


def solve(problem: Shift, seed: int) -> Result:
    def solver(case: Case) -> Solution:
        route = case.route
        tolerance = 1e-9 if route.formula and not (case.scenarios.batches or problem.moments) else 1e-5
        return Solution(*settle(case.task, route.respond, case.scenarios, tolerance), respond=route.respond)

    return answer(problem, seed, solver)
