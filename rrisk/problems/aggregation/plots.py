"""Plots and tables of an aggregation result."""

import pandas as pd

from rrisk.core.result import Result
from rrisk.problems.aggregation.breakdown.plots import breakdown_charts, contribution_table
from rrisk.problems.aggregation.capital.plots import capital_tables, exceedance_charts
from rrisk.problems.aggregation.rivals.plots import MEASURE_NAMES, radius_chart
from rrisk.report.charts import COLOURS, Axis, Chart, Dots, Panel
from rrisk.report.curves import point_label
from rrisk.report.rivals import rival_tables
from rrisk.report.summary import figure as as_figure

_DIAGNOSTICS = {
    "transport_cost": "cost used",
    "penalty": "penalty",
    "lambda": "λ",
    "repaired_value": "before polishing",
    "learned_cost": "learned cost",
    "marginal_error": "learned marginal error",
    "penalised_value": "penalised dual (~)",
    "penalty_effect": "effect of β",
}


def plots(result: Result) -> list[Chart]:
    return [radius_chart(result), *exceedance_charts(result), _scenarios(result), *breakdown_charts(result)]


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = capital_tables(result) | contribution_table(result)
    tables |= rival_tables(result, MEASURE_NAMES[result.details["measure"]])
    if result.solver != "exact" or "power" in result.points[0].at:
        rows = [
            {"point": point_label(p)} | {name: p.extra.get(key) for key, name in _DIAGNOSTICS.items()}
            for p in result.points
        ]
        table = pd.DataFrame(rows).set_index("point").astype(float)
        table = table.loc[:, table.fillna(0).any()].map(lambda value: as_figure(value, 5))
        if not table.empty:
            tables["Diagnostics"] = table.reset_index()
    return tables


def _scenarios(result: Result) -> Chart:
    groups = list(result.tables["preview"].groupby("point", sort=False))
    risks = groups[0][1].drop(columns="point")
    # The two risks that vary most drive the loss.
    pair = [*risks.std().sort_values(ascending=False, kind="stable").index[:2]] * 2
    panels = []
    for index, rows in groups:
        point = None if index < 0 else result.points[index]
        colour = COLOURS[point.side if point else "reference"]
        dots = Dots(rows[pair[0]], rows[pair[1]], colour=colour, size=4, opacity=0.6)
        panels.append(
            Panel([dots], Axis(str(pair[0])), Axis(str(pair[1])), point_label(point) if point else "reference")
        )
    return Chart("scenarios", "Reference against extreme scenarios: same marginals", panels, shows_data=True)
