"""The exact solver of both families: search for the multipliers, with the best moves that the structure gives."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.core.result_tables import LazyTable
from rrisk.problems.moves.multipliers import optimise
from rrisk.problems.moves.problem import WassersteinProblem
from rrisk.problems.moves.result import result_of
from rrisk.problems.moves.task import Solution, Task, Transform


def solve_exactly(problem: WassersteinProblem, seed: int, transform_of: Callable[[Any], Transform]) -> Result:
    """Where one setting was asked for and more are cheap, the table `curve` has them. It is solved only when read."""

    def solver(task: Task) -> Solution:
        transform = transform_of(task)
        return transform.with_dual(optimise(task, transform.respond, transform.tolerance))

    tasks = problem.tasks(seed)
    result = result_of(problem, tasks, solver)
    first = tasks[0]
    key = "radius" if "radius" in first.at else "h"
    is_single = first.at[key] and all(task.at == first.at for task in tasks)
    is_cheap = first.scenarios.x.size <= 100_000 and not first.has_constraints and result.status == "converged"
    if not (is_single and is_cheap and all(transform_of(task).closed_form for task in tasks)):
        return result

    def curve() -> pd.DataFrame:
        wider = copy.copy(problem)
        wider._set(**{key: tuple(first.at[key] * multiple for multiple in (0.0, 0.1, 0.25, 0.5, 1.5))})
        points = result.points
        with suppress(InputError):  # The payoff may be undefined where a larger move leads.
            points = (*points, *result_of(wider, wider.tasks(seed), solver).points)
        rows = [(point.side, point.at[key], point.value, *point.bounds) for point in points]
        table = pd.DataFrame(rows, columns=["side", key, "value", "lower", "upper"])
        return table.astype({"lower": float, "upper": float}).sort_values(["side", key], ignore_index=True)

    return replace(result, tables=result.tables.with_tables(curve=LazyTable(curve)))
