"""The charts of brackets that every family can use."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Axis, Band, Chart, Dots, Level, Line, Mark, Panel, finite, segments

_MOST_ROWS = 12


def standard_charts(result: Result) -> list[Chart]:
    """For a family with no plots of its own: the brackets against the setting that varies, or else in rows."""
    if not result.points:
        return []
    keys = [key for key in result.points[0].at if all(isinstance(p.at.get(key), int | float) for p in result.points)]
    panel = bracket_rows(result.points)
    varying = [key for key in keys if len({point.at[key] for point in result.points}) > 1]
    if len(varying) == 1:
        panel = curve_panel(result.points, varying[0], Axis(varying[0]), Axis())
    return [Chart("curve", result.title or "Bracket", [panel])]


def curve_panel(
    points: Sequence[Point], key: str, x: Axis, y: Axis, more: Sequence[Mark] = (), curve: pd.DataFrame | None = None
) -> Panel:
    """The brackets against `key`, over `more` marks and a `curve` of further brackets.

    One setting alone makes no curve, so it is drawn as a row beside its reference.
    """
    several = len({point.at[key] for point in points if math.isfinite(point.at[key])}) > 1
    marks = list(more)
    for side, rows in () if curve is None else curve.groupby("side", sort=False):
        marks.append(Band(rows[key], rows["lower"], rows["upper"], colour=COLOURS[side]))
        marks.append(
            Line(rows[key], rows["value"], colour=COLOURS[side], label=f"{side}: exact solver, other settings")
        )
        marks.append(Dots(rows[key], rows["value"], colour=COLOURS[side], size=4))
    if not several and not marks:
        return bracket_rows(points, y.label)
    return Panel([*marks, *bracket_marks(points, key, joined=several), *reference_marks(points, key)], x, y)


def bracket_marks(points: Sequence[Point], key: str, joined: bool = True) -> list[Mark]:
    """Value and bracket against the setting `key`. Only bounds are shaded; an estimate is dotted."""
    marks: list[Mark] = []
    for side in ("worst", "best"):
        chosen = [point for point in points if point.side == side and math.isfinite(point.at[key])]
        chosen.sort(key=lambda point: point.at[key])
        if not chosen:
            continue
        colour = COLOURS[side]
        x = [point.at[key] for point in chosen]
        values = [point.value for point in chosen]
        lower = finite([point.bounds[0] for point in chosen])
        upper = finite([point.bounds[1] for point in chosen])
        estimates = finite([_estimate(point) for point in chosen])
        if joined:
            marks.append(Line(x, values, colour=colour))
        marks.append(Dots(x, values, colour=colour, label=f"{side} case"))
        if np.isfinite(upper - lower).any():
            if joined:
                marks.append(Band(x, lower, upper, colour=colour, label=f"{side}: bracket"))
            marks.append(segments((x, lower), (x, upper), colour=colour))
            marks.append(Dots([*x, *x], [*lower, *upper], colour=colour, shape="dash", size=13))
        if np.isfinite(estimates).any():
            if joined:
                marks.append(Line(x, estimates, colour=colour, dash="dotted"))
            marks.append(Dots(x, estimates, colour=colour, shape="cross", label=f"{side}: estimate, not a bound"))
        marks += _data_error(chosen, x)
        exact = finite([point.extra.get("exact") for point in chosen])
        if np.isfinite(exact).any():
            marks.append(Dots(x, exact, shape="plus", size=11, label="exact"))
    return marks


def _data_error(points: Sequence[Point], x: Sequence[float]) -> list[Mark]:
    """That of the margin only: the whole figure's would dwarf the curve, and moves the reference with it."""
    ends = [
        (place, point.reference + point.margin_data_interval[0], point.reference + point.margin_data_interval[1])
        for place, point in zip(x, points, strict=True)
        if point.reference is not None and point.margin_data_interval is not None
    ]
    if not ends:
        return []
    places, lows, highs = zip(*ends, strict=True)
    name = "data error of the margin over the reference (90%)"
    return [segments((places, lows), (places, highs), colour=COLOURS[points[0].side], width=7, opacity=0.2, label=name)]


def reference_marks(points: Sequence[Point], key: str) -> list[Mark]:
    references = sorted({(point.at[key], point.reference) for point in points if point.reference is not None})
    if not references:
        return []
    x, y = zip(*references, strict=True)
    if len(set(y)) == 1:
        return [Level(y[0], colour=COLOURS["reference"], label="reference")]
    return [Line(x, y, colour=COLOURS["reference"], dash="dashed", label="reference")]


def bracket_rows(points: Sequence[Point], label: str = "") -> Panel:
    """A row for each point, with its reference, its bracket and the interval of the data's own error."""
    points = points[:_MOST_ROWS]
    marks: list[Mark] = []
    for row, point in enumerate(points):
        colour = COLOURS[point.side]
        y = row + 0.15
        lower, upper = point.bounds
        if (interval := point.data_interval) is not None:
            name = f"{point.side}: 90% interval from the data's own error"
            marks.append(segments((interval[0], y), (interval[1], y), colour=colour, width=11, opacity=0.2, label=name))
        if point.reference is not None:
            marks.append(Dots(point.reference, y, colour=COLOURS["reference"], shape="diamond", label="reference"))
        if lower is not None or upper is not None:
            marks.append(segments((lower, y), (upper, y), colour=colour))
            marks.append(
                Dots([lower, upper], [y, y], colour=colour, shape="bar", size=14, label=f"{point.side}: bound")
            )
        marks.append(Dots(point.value, y, colour=colour, label=f"{point.side} case"))
        if (estimate := _estimate(point)) is not None:
            marks.append(Dots(estimate, y, colour=colour, shape="cross", label=f"{point.side}: estimate, not a bound"))
    return Panel(marks, Axis(label), Axis(rows=[point_label(point) for point in points]))


def point_label(point: Point) -> str:
    settings = [f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in point.at.items()]
    return f"{point.side} case at {', '.join(settings)}" if settings else f"{point.side} case"


def _estimate(point: Point) -> float | None:
    if point.upper_basis == "estimate":
        return point.upper
    return point.lower if point.lower_basis == "estimate" else None
