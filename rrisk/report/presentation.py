"""A result's plots, further tables and explanation, from the code of its family.

A built-in family has a module in `families/` with `plots`, `summary_tables` and `explain`. A user's gives the first two
and a `question` in its `Family`. All see only the result, so they work on a stored run.
"""

from importlib import import_module
from typing import Any

import pandas as pd

from rrisk.core.families import BUILT_IN, part
from rrisk.core.result import Result
from rrisk.report.curves import history_plot, standard_plots
from rrisk.report.explanation import Explanation, bare_explanation
from rrisk.report.figures import Plot


def all_plots(result: Result) -> list[Plot]:
    plots = list((_part(result.problem, "plots") or standard_plots)(result))
    return plots if result.history.empty else [*plots, history_plot(result.history)]


def family_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The small tables that the family wants seen, by title. A title's further lines are remarks."""
    tables = _part(result.problem, "summary_tables")
    return {} if tables is None else tables(result)


def explanation_of(result: Result) -> Explanation:
    if result.problem in BUILT_IN:
        return _part(result.problem, "explain")(result)
    return bare_explanation(result, part(result.problem, "question"))


def _part(family: str, role: str) -> Any:
    return getattr(import_module(f"rrisk.report.families.{family}"), role) if family in BUILT_IN else part(family, role)
