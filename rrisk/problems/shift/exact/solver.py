"""Exact shifts: in closed form for piecewise-linear payoffs, and on a grid for any payoff in one or two dimensions."""

from __future__ import annotations

from functools import partial

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.problems.shift.certificate import Route
from rrisk.problems.shift.exact.formulas import has_formula
from rrisk.problems.shift.preparation import tasks_of
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.result import answer
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.curve import with_curve
from rrisk.wasserstein.factors import splits
from rrisk.wasserstein.multipliers import optimise
from rrisk.wasserstein.task import Solution


def obstacle(problem: Shift) -> str | None:
    dimension = problem.reference.dimension
    payoff = problem.checked_payoff(dimension)
    signs = [1 if side == "worst" else -1 for side in sides(problem.side)]
    if problem.field != "free":
        return f"it searches all shifts, and field={problem.field} asks for one family of them"
    if problem.moments and dimension > 1:
        return "it keeps to moments only in one dimension"
    if problem.norm != "cameron_martin" and splits(payoff, dimension, problem.order):
        return None
    if dimension > 2 and not all(has_formula(payoff, dimension, sign, problem.order) for sign in signs):
        return (
            "in more than two dimensions the payoff must be a basket, a FactorSum at the order 2, or a maximum of "
            "affine functions (for its best case, at an order above 1)"
        )
    return None


def solve(problem: Shift, seed: int) -> Result:
    tasks = tasks_of(problem, seed)
    result = _solved(problem, tasks)
    if problem.moments or problem.keep_mean or not all(Route(task).formula for task in tasks):
        return result
    return with_curve(result, problem, tasks, "h" if problem.radius is None else "radius", partial(solve, seed=seed))


def _solved(problem: Shift, tasks: list[ShiftTask]) -> Result:
    def solver(task: ShiftTask) -> Solution:
        route = Route(task)
        tolerance = 1e-9 if route.formula and not (task.scenarios.drawn or task.bounds) else 1e-5
        return route.with_dual(optimise(task, route.respond, tolerance))

    return answer(problem, tasks, solver)
