"""Exact shifts: in closed form for piecewise-linear payoffs, and on a grid for any payoff in one or two dimensions."""

from __future__ import annotations

from functools import partial

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.functions.structure import structure_of
from rrisk.problems.shift.certificate import ShiftTransform, method_for
from rrisk.problems.shift.preparation import tasks_of
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.result import answer
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.curve import with_curve
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.task import Solution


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
    tasks = tasks_of(problem, seed)
    result = _solved(problem, tasks)
    if problem.moments or problem.keep_mean or not all(ShiftTransform(task).closed_form for task in tasks):
        return result
    return with_curve(result, problem, tasks, "h" if problem.radius is None else "radius", partial(solve, seed=seed))


def _solved(problem: Shift, tasks: list[ShiftTask]) -> Result:
    def solver(task: ShiftTask) -> Solution:
        route = ShiftTransform(task)
        return route.with_dual(optimise(task, route.respond, route.tolerance))

    return answer(problem, tasks, solver)
