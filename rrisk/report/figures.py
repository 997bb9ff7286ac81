"""Drawing with Matplotlib: charts, new figures for the plots that a chart cannot describe, and the training history."""

import io
import math
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Band, Chart, Dots, Level, Line, Mark, Shape, finite
from rrisk.report.curves import bracket_marks, reference_marks
from rrisk.report.plots import Plot
from rrisk.report.scales import Scale, chart_scales

__all__ = ["COLOURS", "Plot", "chart_figure", "draw_brackets", "history_plot", "literal", "new_figure", "png"]

_POINTS = 0.75  # In a pixel.
_MARKERS = dict(zip(get_args(Shape), "osD^x+_|", strict=True))
_HISTORY_PANELS = ("dual attained", "gap", "loss", "gamma", "lambda", "tau", "transport_cost", "marginal_error")


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 4.2), **grid: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots` but with no global state and no window."""
    figure = _NotebookFigure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **grid)
    for each in figure.axes:
        each.grid(alpha=0.25)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(name: object) -> str:
    """A user's name as a label: Matplotlib would read $...$ as a formula, and hide one that starts with _."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def chart_figure(chart: Chart) -> Figure:
    count = len(chart.panels)
    size = (max(7.5, 3.9 * count), 1.4 + chart.panels[0].pixels / 96)
    figure, grid = new_figure(1, count, size, sharex=chart.common_scales, sharey=chart.common_scales, squeeze=False)
    for axes, panel, (x, y) in zip(grid.flat, chart.panels, chart_scales(chart), strict=True):
        draw_marks(axes, panel.marks)
        axes.set(title=literal(panel.title), xlabel=literal(panel.x.label), ylabel=literal(panel.y.label))
        _set_scale(axes, "x", x)
        _set_scale(axes, "y", y)
        if panel.y.rows:
            axes.set_yticks(range(len(panel.y.rows)), map(literal, panel.y.rows))
    entries: dict[str, Any] = {}
    for axes in grid.flat:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        grid.flat[0].legend(entries.values(), entries.keys(), edgecolor="none", framealpha=0.8, fontsize="small")
    return figure


def draw_marks(axes: Axes, marks: Sequence[Mark]) -> None:
    for mark in marks:
        style: dict[str, Any] = {
            "color": mark.colour,
            "alpha": mark.opacity,
            "label": mark.label and literal(mark.label),
        }
        if isinstance(mark, Line):
            axes.plot(*mark.vertices(), ls=mark.dash, lw=_POINTS * mark.width, solid_capstyle="butt", **style)
        elif isinstance(mark, Dots):
            axes.plot(finite(mark.x), finite(mark.y), _MARKERS[mark.shape], markersize=_POINTS * mark.size, **style)
        elif isinstance(mark, Band):
            axes.fill_between(finite(mark.x), finite(mark.lower), finite(mark.upper), linewidth=0, **style)
        elif isinstance(mark, Level) and math.isfinite(mark.value):
            (axes.axvline if mark.vertical else axes.axhline)(mark.value, linestyle=mark.dash, linewidth=1, **style)


def _set_scale(axes: Axes, name: str, scale: Scale) -> None:
    if scale.kind == "sqrt":
        getattr(axes, f"set_{name}scale")("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    elif scale.kind == "log":
        getattr(axes, f"set_{name}scale")("log")
    getattr(axes, f"set_{name}lim")(scale.low, scale.high)
    axis = getattr(axes, f"{name}axis")
    if scale.kind == "linear":
        axis.get_major_formatter().set_useOffset(False)
    else:
        ticks = scale.ticks()
        axis.set_ticks(list(ticks), ticks.values())
        axis.set_minor_locator(ticker.NullLocator())


def draw_brackets(axes: Axes, points: Sequence[Point], key: str) -> None:
    """Value and bracket against the parameter `key`, on axes of one's own."""
    draw_marks(axes, [*bracket_marks(points, key), *reference_marks(points, key)])
    axes.set_xlabel(key)
    axes.ticklabel_format(axis="y", useOffset=False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(edgecolor="none", framealpha=0.9)


def history_plot(result: Result) -> Plot:
    history = result.history
    panels = [shown for names in _HISTORY_PANELS if (shown := [name for name in names.split() if name in history])]
    columns = min(len(panels), 3) or 1
    rows = max(-(-len(panels) // columns), 1)
    figure, grid = new_figure(rows, columns, (max(3.4 * columns, 6), 2.7 * rows + 0.5), squeeze=False)
    stages = list(history.groupby("stage", sort=False))
    for axes, names in zip(grid.flat, panels, strict=False):
        for index, (stage, rows_of_stage) in enumerate(stages):
            for name, style in zip(names, ("-", "--"), strict=False):
                label = literal(stage) if axes is grid.flat[0] and style == "-" else None
                known = rows_of_stage.dropna(subset=name)
                axes.plot(known["step"], known[name], style, color=f"C{index}", linewidth=1.2, label=label)
        axes.locator_params(nbins=4)
        title = "dual (solid), attained (dashed)" if len(names) == 2 else names[0].replace("_", " ")
        axes.set(xlabel="step", title=title)
        if names[0] in ("gap", "gamma", "marginal_error") and (history[names[0]].dropna() > 0).all():
            _log_scale(axes)
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    if 1 < len(stages) <= 12:
        figure.legend(loc="outside lower center", ncols=min(len(stages), 4), frameon=False)
    return Plot("history", "Training history (running figures, not the certified bracket)", figure)


def _log_scale(axes: Axes) -> None:
    """With plain labels: Matplotlib's own are formulas, which take longer to set than the rest of the report."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.yaxis.set_minor_locator(ticker.NullLocator())
