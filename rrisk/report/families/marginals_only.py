"""The plot and table of a marginals-only result."""

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Axis, Chart, Dots, Mark, Panel, Shape, segments
from rrisk.report.explanation import Explanation, Section, joined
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


def explain(result: Result) -> Explanation:
    sides = {point.side for point in result.points}
    direction = " or ".join(word for side, word in (("worst", "high"), ("best", "low")) if side in sides)
    figures = joined(list(dict.fromkeys(map(figure_name, result.points))))
    question = (
        f"How {direction} can {figures} of the sum of {joined(result.details['risks'])} be? Each risk's own law is "
        "taken as known, and nothing at all is assumed about their dependence."
    )
    text = (
        "Comonotone risks all move in step, so their figure is the sum of the risks' own, with no diversification. No "
        "dependence gives a higher ES, but some may give a higher VaR. The figure for independent risks is simulated."
    )
    section = Section("Beside independent and comonotone risks", text, ["range"], summary_tables(result))
    return Explanation(question, [section], inputs="these marginals", subject=_subject)


def _subject(point: Point) -> str:
    return f"the {point.side} {figure_name(point)}"
