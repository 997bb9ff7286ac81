"""Further brackets for the report's curve, where one setting was asked for and more are cheap."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import pandas as pd

from rrisk.core.errors import InputError
from rrisk.core.lazy import LazyTable
from rrisk.core.result import Point, Result
from rrisk.wasserstein.problem import WassersteinProblem
from rrisk.wasserstein.task import Task

AnyProblem = TypeVar("AnyProblem", bound=WassersteinProblem)

_MULTIPLES = (0.0, 0.1, 0.25, 0.5, 1.5)
_MOST_NUMBERS = 100_000


def with_curve(
    result: Result, problem: AnyProblem, tasks: Sequence[Task], key: str, solve: Callable[[AnyProblem], Result]
) -> Result:
    """With the table `curve`, over multiples of the setting `key`. It is solved only when it is read."""
    settings = {tuple(point.at.items()) for point in result.points}
    asked = result.points[0].at[key]
    if len(settings) > 1 or not asked or result.status == "unbounded" or tasks[0].scenarios.x.size > _MOST_NUMBERS:
        return result
    table = LazyTable(partial(_curve, result.points, problem, key, solve))
    return replace(result, tables=result.tables.with_tables(curve=table))


def _curve(
    points: Sequence[Point], problem: AnyProblem, key: str, solve: Callable[[AnyProblem], Result]
) -> pd.DataFrame:
    wider = copy.copy(problem)
    wider._set(**{key: tuple(points[0].at[key] * multiple for multiple in _MULTIPLES)})
    with suppress(InputError):  # The payoff may be undefined where a larger move leads.
        points = [*points, *solve(wider).points]
    rows = [(point.side, point.at[key], point.value, *point.bounds) for point in points]
    table = pd.DataFrame(rows, columns=["side", key, "value", "lower", "upper"])
    return table.astype({"lower": float, "upper": float}).sort_values(["side", key], ignore_index=True)
