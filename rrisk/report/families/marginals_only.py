"""A marginals-only result: the range of each figure, beside independent and comonotone risks."""

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Explanation, Section
from rrisk.report.figures import COLOURS, Plot, finished, finite, name_rows, new_figure
from rrisk.report.wording import high_or_low, joined, shown


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    rows = [
        {
            "figure": name,
            "comonotone": point.extra["comonotone"],
            "independent (~)": shown(point.extra.get("independent"), 4),
            "MC error": shown(point.extra.get("independent_stderr"), 2),
        }
        for name, point in {_figure_name(point): point for point in result.points}.items()
    ]
    return {"For comparison": pd.DataFrame(rows)}


def plots(result: Result) -> list[Plot]:
    names = list(dict.fromkeys(map(_figure_name, result.points)))
    figure, axes = new_figure(size=(7.5, 0.9 + 0.45 * len(names)))
    for point in result.points:
        row = names.index(_figure_name(point))
        for name, shape in (("comonotone", "s"), ("independent", "o")):
            if name in point.extra:
                axes.plot(finite(point.extra[name]), row, shape, color=COLOURS["reference"], label=name)
        ends = finite([point.lower, point.upper])
        axes.plot(ends, [row, row], "|-", markersize=14, color=COLOURS[point.side], label=f"{point.side}: bracket")
    name_rows(axes, names)
    return [finished("range", result.title, figure)]


def _figure_name(point: Point) -> str:
    return f"{'VaR' if point.at['measure'] == 'var' else 'ES'} at {point.at['level']:.10g}"


def explain(result: Result) -> Explanation:
    direction = high_or_low(result)
    figures = joined(list(dict.fromkeys(map(_figure_name, result.points))))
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
    return f"the {point.side} {_figure_name(point)}"
