"""A result's plots, further tables and explanation, from the code of its family.

A built-in family has a module in `families/` with `plots`, `summary_tables` and `explain`. A user's gives the first two
and a `question` in its `Family`. All see only the result, so they work on a stored run.
"""

import pandas as pd

from rrisk.core.families import part
from rrisk.core.result import Result
from rrisk.report.curves import history_plot, standard_plots
from rrisk.report.explanation import Explanation, bare_explanation
from rrisk.report.figures import Plot


def all_plots(result: Result) -> list[Plot]:
    plots = list((part(result.problem, "plots") or standard_plots)(result))
    return plots if result.history.empty else [*plots, history_plot(result.history)]


def family_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The small tables that the family wants seen, by title. A title's further lines are remarks."""
    tables = part(result.problem, "summary_tables")
    return {} if tables is None else tables(result)


def explanation_of(result: Result) -> Explanation:
    explain = part(result.problem, "explain")
    return bare_explanation(result, part(result.problem, "question")) if explain is None else explain(result)
