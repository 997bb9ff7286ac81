"""The plot and table of a marginals-only result."""

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.figures import COLOURS, Plot, new_figure
from rrisk.report.summary import figure as as_figure


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    rows = [
        {
            "figure": label,
            "comonotone": point.extra["comonotone"],
            "independent (~)": as_figure(point.extra.get("independent"), 4),
            "MC error": as_figure(point.extra.get("independent_stderr"), 2),
        }
        for label, point in {_label(point): point for point in result.points}.items()
    ]
    return {"For comparison": pd.DataFrame(rows)}


def plots(result: Result) -> list[Plot]:
    labels = list(dict.fromkeys(map(_label, result.points)))
    figure, axes = new_figure(size=(7.5, 2 + 0.5 * len(labels)))
    for point in result.points:
        row = labels.index(_label(point))
        colour = COLOURS[point.side]
        axes.plot(
            [point.lower, point.upper], [row, row], "|-", color=colour, markersize=16, label=f"{point.side}: bracket"
        )
        for name, marker in (("comonotone", "s"), ("independent", "o")):
            if name in point.extra:
                axes.plot(point.extra[name], row, marker, color=COLOURS["reference"], fillstyle="none", label=name)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    handles = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=4, frameon=False)
    return [Plot("range", result.title, figure)]


def _label(point: Point) -> str:
    return f"{'VaR' if point.at['measure'] == 'var' else 'ES'} at {point.at['level']:.10g}"
