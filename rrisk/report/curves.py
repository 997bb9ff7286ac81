"""The charts that any family can use: brackets against a setting or in rows, and the training history.

A dot is a point's value, a bar or band its bounds, and a cross an estimate, which is never shaded.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.figures import COLOURS, Plot, finished, finite, label, literal, log_scale, name_rows, new_figure
from rrisk.report.wording import point_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 12
_HISTORY_PANELS = ("dual attained", "gap", "loss", "gamma", "lambda", "tau", "transport_cost", "marginal_error")


def standard_plots(result: Result, figure_name: str = "") -> list[Plot]:
    """The brackets against the one setting that varies, or else in rows."""
    points = result.points
    if not points:
        return []
    numeric = [key for key in points[0].at if all(isinstance(point.at.get(key), int | float) for point in points)]
    varying = [key for key in numeric if len({point.at[key] for point in points}) > 1]
    if len(varying) == 1:
        figure = curve_figure(points, varying[0], varying[0], figure_name)
    else:
        figure = rows_figure(points[:_MOST_ROWS], figure_name)
    return [finished("curve", result.title or "Bracket", figure)]


def curve_figure(
    points: Sequence[Point], key: str, x: str, y: str, curve: pd.DataFrame | None = None, always: bool = False
) -> Figure:
    """The brackets against `key`, over a `curve` of further ones. One setting alone is a row, unless `always`."""
    several = len({point.at[key] for point in points if math.isfinite(point.at[key])}) > 1
    if not several and curve is None and not always:
        return rows_figure(points[:_MOST_ROWS], y)
    figure, axes = new_figure()
    for side, rows in () if curve is None else curve.groupby("side", sort=False):
        name = f"{side}: exact solver, other settings"
        axes.fill_between(rows[key], finite(rows["lower"]), finite(rows["upper"]), color=COLOURS[side], alpha=0.2, lw=0)
        axes.plot(rows[key], rows["value"], ".-", color=COLOURS[side], label=name)
    draw_brackets(axes, points, key, joined=several)
    label(axes, x, y)
    return figure


def draw_brackets(axes: Axes, points: Sequence[Point], key: str, joined: bool = True) -> None:
    """Each side's values and brackets, and the reference, against the setting `key`."""
    for side in ("worst", "best"):
        chosen = [point for point in points if point.side == side and math.isfinite(point.at[key])]
        if chosen:
            _draw_side(axes, sorted(chosen, key=lambda point: point.at[key]), key, joined)
    references = sorted({(point.at[key], point.reference) for point in points if point.reference is not None})
    if len({reference for _, reference in references}) == 1:
        axes.axhline(references[0][1], ls="--", lw=1, color=COLOURS["reference"], label="reference")
    elif references:
        axes.plot(*finite(references).T, "--", color=COLOURS["reference"], label="reference")
    axes.set_xlabel(literal(key))


def _draw_side(axes: Axes, points: Sequence[Point], key: str, joined: bool) -> None:
    side = points[0].side
    colour = COLOURS[side]
    x = [point.at[key] for point in points]
    axes.plot(x, finite([point.value for point in points]), "o-" if joined else "o", color=colour, label=f"{side} case")
    lower, upper = finite([point.bounds for point in points]).T
    if np.isfinite(upper - lower).any():
        axes.vlines(x, lower, upper, color=colour)
        axes.plot([*x, *x], [*lower, *upper], "_", color=colour, markersize=10)
        if joined:
            axes.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0, label=f"{side}: bracket")
    if np.isfinite(estimates := finite([_estimate(point) for point in points])).any():
        axes.plot(x, estimates, "x:" if joined else "x", color=colour, label=f"{side}: estimate, not a bound")
    # The data error of the margin only: the whole figure's would dwarf the curve, and moves the reference with it.
    margins = finite([point.margin_data_interval or (None, None) for point in points]).T
    if np.isfinite(ends := margins + finite([point.reference for point in points])).any():
        axes.vlines(x, *ends, color=colour, lw=5, alpha=0.2, label="data error of the margin over the reference (90%)")
    if np.isfinite(exact := finite([point.extra.get("exact") for point in points])).any():
        axes.plot(x, exact, "k+", markersize=9, label="exact")


def rows_figure(points: Sequence[Point], x: str = "", names: Sequence[str] = ()) -> Figure:
    """A row for each point, with its reference, its bracket and the interval of the data's own error."""
    figure, axes = new_figure(size=(7.5, 0.9 + 0.35 * len(points)))
    for row, point in enumerate(points):
        side = point.side
        colour = COLOURS[side]
        if point.data_interval is not None:
            name = f"{side}: 90% interval from the data's own error"
            axes.hlines(row, *finite(point.data_interval), color=colour, lw=8, alpha=0.2, label=name)
        if point.reference is not None:
            axes.plot(point.reference, row, "D", color=COLOURS["reference"], label="reference")
        if point.bounds != (None, None):
            axes.plot(finite(point.bounds), [row, row], "|-", color=colour, markersize=12, label=f"{side}: bounds")
        axes.plot(finite(point.value), row, "o", color=colour, label=f"{side} case")
        if (estimate := _estimate(point)) is not None:
            axes.plot(estimate, row, "x", color=colour, label=f"{side}: estimate, not a bound")
    name_rows(axes, names or map(point_label, points))
    label(axes, x)
    return figure


def _estimate(point: Point) -> float | None:
    if point.upper_basis == "estimate":
        return point.upper
    return point.lower if point.lower_basis == "estimate" else None


def history_plot(history: pd.DataFrame) -> Plot:
    panels = [known for names in _HISTORY_PANELS if (known := [name for name in names.split() if name in history])]
    columns = min(len(panels), 3) or 1
    rows = max(-(-len(panels) // columns), 1)
    figure, grid = new_figure(rows, columns, (max(3.2 * columns, 6), 2.6 * rows + 0.3), squeeze=False)
    stages = list(history.groupby("stage", sort=False))
    for axes, names in zip(grid.flat, panels, strict=False):
        for index, (stage, checks) in enumerate(stages):
            for name, style in zip(names, ("-", "--"), strict=False):
                known = checks.dropna(subset=name)
                entry = literal(stage) if 1 < len(stages) <= _MOST_ROWS else None
                axes.plot(known["step"], known[name], style, color=f"C{index}", lw=1.2, label=entry)
        label(axes, "step", title="dual (solid), attained (dashed)" if names[1:] else names[0].replace("_", " "))
        if names[0] in ("gap", "gamma", "marginal_error") and history[names[0]].min() > 0:
            log_scale(axes, "y")
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    return finished("history", "Training history (running figures, not the certified bracket)", figure)
