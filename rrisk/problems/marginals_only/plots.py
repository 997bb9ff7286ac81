"""The plot and table of a marginals-only result."""

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Axis, Chart, Dots, Mark, Panel, Shape, segments
from rrisk.report.summary import figure as as_figure

_BENCHMARKS: dict[str, Shape] = {"comonotone": "square", "independent": "circle"}


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    rows = [
        {
            "figure": label,
            "comonotone": point.extra["comonotone"],
            "independent (~)": as_figure(point.extra.get("independent"), 4),
            "MC error": as_figure(point.extra.get("independent_stderr"), 2),
        }
        for label, point in {figure_name(point): point for point in result.points}.items()
    ]
    return {"For comparison": pd.DataFrame(rows)}


def plots(result: Result) -> list[Chart]:
    labels = list(dict.fromkeys(map(figure_name, result.points)))
    marks: list[Mark] = []
    for point in result.points:
        row = labels.index(figure_name(point)) + 0.15
        colour = COLOURS[point.side]
        for name, shape in _BENCHMARKS.items():
            if name in point.extra:
                marks.append(Dots(point.extra[name], row, shape=shape, colour=COLOURS["reference"], label=name))
        marks.append(segments((point.lower, row), (point.upper, row), colour=colour))
        ends = [point.lower, point.upper]
        marks.append(Dots(ends, [row, row], shape="bar", size=18, colour=colour, label=f"{point.side}: bracket"))
    return [Chart("range", result.title, [Panel(marks, y=Axis(rows=labels))])]


def figure_name(point: Point) -> str:
    return f"{'VaR' if point.at['measure'] == 'var' else 'ES'} at {point.at['level']:.10g}"
