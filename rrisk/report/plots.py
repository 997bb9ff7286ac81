"""A result's plots: those of its family, and the training history."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rrisk.core.result import Result
from rrisk.report.charts import Chart
from rrisk.report.curves import standard_charts
from rrisk.report.families.lookup import presentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """A named figure. One that `shows_data`, the user's own scenarios, is uploaded only on request."""

    name: str
    title: str
    figure: Figure
    shows_data: bool = False
    caption: str = ""


def all_plots(result: Result) -> list[Plot | Chart]:
    plots = list((presentation(result.problem, "plots") or standard_charts)(result))
    if result.history.empty:
        return plots
    from rrisk.report.figures import history_plot  # Only a run that trained pays for Matplotlib.

    return [*plots, history_plot(result)]
