"""The exceedance curves by return period, and the tables for a target and for a reinsurance programme."""

import math

import pandas as pd

from rrisk.core.result import Result
from rrisk.report.charts import COLOURS, Axis, Chart, Dash, Level, Line, Mark, Panel
from rrisk.report.summary import figure


def exceedance_charts(result: Result) -> list[Chart]:
    """None for a run stored by release 0.1.0."""
    if "exceedance" not in result.tables:
        return []
    table = result.tables["exceedance"]
    kinds: dict[str, tuple[str, Dash]] = {"loss": ("", "solid")}
    if "gross" in table:
        kinds = {"loss": (", net", "solid"), "gross": (", gross", "dotted")}
    marks: list[Mark] = []
    for index, rows in table.groupby("point", sort=False):
        point = None if index < 0 else result.points[index]
        name = "reference"
        if point is not None:
            name = f"{point.side} at {', '.join(f'{key} {value:.4g}' for key, value in point.at.items())}"
        colour = COLOURS[point.side if point else "reference"]
        for column, (kind, dash) in kinds.items():
            marks.append(Line(rows["return_period"], rows[column], colour=colour, label=name + kind, dash=dash))
    if (level := result.details.get("level")) is not None:
        marks.append(Level(1 / (1 - level), vertical=True, label=f"level {level:g}", opacity=0.5))
    if (threshold := result.details.get("threshold")) is not None:
        marks.append(Level(threshold, label="threshold", opacity=0.5))
    panel = Panel(
        marks, Axis("return period, in scenarios", scale="log"), Axis(result.details["loss"].removeprefix("the "))
    )
    caption = (
        "The loss that is passed once in so many scenarios: in years, if a scenario is a year. Each curve is that of "
        "one model, which is extreme for the figure asked. At other return periods another model may go further."
    )
    return [Chart("exceedance", "Exceedance curves by return period", [panel], shows_data=True, caption=caption)]


def capital_tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = {}
    first = result.points[0]
    if "target" in first.at:
        tables["The least radius that reaches the target"] = _targets(result)
    if "gross_reference" in first.extra:
        tables["Gross and net of reinsurance"] = _gross_and_net(result)
    return tables


def _targets(result: Result) -> pd.DataFrame:
    rows = []
    for point in result.points:
        radius = point.at["radius"]
        ruled_out = point.extra["radius_lower"]
        verdict = "reached" if math.isfinite(radius) else "unreachable" if math.isinf(ruled_out) else "not reached"
        rows.append(
            {"target": point.at["target"], "verdict": verdict, "at radius": radius, "proven not below": ruled_out}
        )
    return pd.DataFrame(rows)


def _gross_and_net(result: Result) -> pd.DataFrame:
    first = result.points[0]
    gross = figure(first.extra["gross_reference"])
    net = figure(first.reference)
    rows = [{"case": "reference", "gross": gross, "net": net, "gross in the net's model": gross}]
    for point in result.points:
        rows.append(
            {
                "case": f"{point.side} at {', '.join(f'{key} {value:g}' for key, value in point.at.items())}",
                "gross": _range(point.extra.get("gross_lower"), point.extra.get("gross_upper")),
                "net": _range(*point.bounds),
                "gross in the net's model": figure(point.extra["gross_in_model"]),
            }
        )
    table = pd.DataFrame(rows)
    return table if {"gross_lower", "gross_upper"} & first.extra.keys() else table.drop(columns="gross")


def _range(lower: float | None, upper: float | None) -> str:
    if lower is None or upper is None:
        return f"at least {figure(lower)}" if upper is None else f"at most {figure(upper)}"
    return " to ".join(dict.fromkeys([figure(lower), figure(upper)]))
