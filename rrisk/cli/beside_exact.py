"""The exact solver's answer, shown beside a finished learned bracket, which it does not change."""

from dataclasses import replace

from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.core.result import Result
from rrisk.core.verdict import place
from rrisk.solving import reason_to_learn, run_solver
from rrisk.training.settings import Runtime

_WIDEST_EXACT = 1e-4  # Some exact solvers search, and end with a bracket of their own.


def beside_exact(result: Result, problem: Problem, seed: int) -> Result:
    if reason_to_learn(problem) is not None:
        return result
    try:
        exact = run_solver(problem, "exact", Runtime(seed=seed), {})
    except InputError as error:
        return replace(result, notes=(*result.notes, f"No exact value to compare with: {error}"))
    points = list(result.points)
    notes = []
    for index, point in enumerate(result.points):
        twin = next((other for other in exact.points if (other.at, other.side) == (point.at, point.side)), None)
        if twin is None:
            continue
        wide = twin.width is not None and twin.width > _WIDEST_EXACT
        if wide:
            notes.append(f"{place(twin)}: solver=exact gives between {twin.lower:,.7g} and {twin.upper:,.7g}.")
        if twin.certified or not wide:
            points[index] = replace(point, extra={**point.extra, "exact": twin.value})
    curve = {"curve": exact.tables["curve"]} if "curve" in exact.tables else {}
    tables = result.tables.with_tables(**curve)
    return replace(result, points=tuple(points), notes=(*result.notes, *notes), tables=tables)
