"""Plots and tables of an aggregation result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.problems.aggregation.capital.plots import capital_tables, exceedance_charts
from rrisk.report.charts import COLOURS, Axis, Chart, Dots, Panel, bar_panel
from rrisk.report.curves import curve_panel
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
_MOST_RISKS = 20


def plots(result: Result) -> list[Chart]:
    found = [_curve(result), *exceedance_charts(result), _scenarios(result)]
    return [*found, _contributions(result)] if "contributions" in result.tables else found


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = capital_tables(result)
    if "contributions" in result.tables:
        long = result.tables["contributions"]
        wide = {"risk": result.details["risks"], "reference": long["reference"][long["point"] == 0].to_numpy()}
        for index in _shown_points(result):
            wide[_label(result.points[index])] = long["extreme"][long["point"] == index].to_numpy()
        tables[_contribution_title(result)] = pd.DataFrame(wide)
    if result.solver != "exact" or "power" in result.points[0].at:
        rows = [
            {"point": _label(p)} | {name: p.extra.get(key) for key, name in _DIAGNOSTICS.items()} for p in result.points
        ]
        table = pd.DataFrame(rows).set_index("point").astype(float)
        table = table.loc[:, table.fillna(0).any()].map(lambda value: as_figure(value, 5))
        if not table.empty:
            tables["Diagnostics"] = table.reset_index()
    return tables


def _contribution_title(result: Result) -> str:
    return "Contributions to ES" if result.details["loss"] == "the sum" else "Mean of each risk in the tail of the loss"


def _label(point: Point) -> str:
    return f"{point.side} at {', '.join(f'{key} {value:g}' for key, value in point.at.items())}"


def _shown_points(result: Result, most: int = 4) -> list[int]:
    count = len(result.points)
    return sorted(set(np.linspace(count - 1, 0, min(count, most)).round().astype(int).tolist()))


def _curve(result: Result) -> Chart:
    keys = result.points[0].at
    key = max(keys, key=lambda name: len({point.at[name] for point in result.points}))
    origins = {}
    if key == "radius" and all(point.at[key] > 0 for point in result.points):  # At 0, the answer is the reference.
        origins = {p.side: _at_origin(p) for p in result.points}
    measure = Axis("ES" if result.details["measure"] == "es" else "mean")
    return Chart("curve", result.title, [curve_panel([*origins.values(), *result.points], key, Axis(key), measure)])


def _at_origin(point: Point) -> Point:
    known = point.reference
    origin = Point(at={"radius": 0.0}, side=point.side, reference=known, value=known)
    return replace(origin, lower=known, lower_basis="proven", upper=known, upper_basis="proven")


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
        panels.append(Panel([dots], Axis(str(pair[0])), Axis(str(pair[1])), _label(point) if point else "reference"))
    return Chart("scenarios", "Reference against extreme scenarios: same marginals", panels, shows_data=True)


def _contributions(result: Result) -> Chart:
    table = summary_tables(result)[_contribution_title(result)].set_index("risk")
    table = table.loc[table["reference"].abs().nlargest(_MOST_RISKS).index]
    series = {str(name): (column, COLOURS[str(name).split()[0]]) for name, column in table.items()}
    return Chart("contributions", _contribution_title(result), [bar_panel(list(map(str, table.index)), series, "")])
