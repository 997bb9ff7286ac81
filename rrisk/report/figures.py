"""What the families' plots share: figures, colours, the bracket curve and the training history."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rrisk.core.families import part
from rrisk.core.result import Point, Result

COLOURS = {"worst": "#c0392b", "best": "#1f6fb2", "reference": "#666666"}
_HISTORY_PANELS = ("dual attained", "gap", "loss", "gamma", "lambda", "tau", "transport_cost", "marginal_error")


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


@dataclass(frozen=True)
class Plot:
    """A named figure. One that `shows_data`, the user's own scenarios, is uploaded only on request."""

    name: str
    title: str
    figure: Figure
    shows_data: bool = False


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


def all_plots(result: Result) -> list[Plot]:
    plots = list((part(result.problem, "plots") or _curve)(result))
    return plots if result.history.empty else [*plots, history_plot(result)]


def _curve(result: Result) -> list[Plot]:
    """For a family with no plots of its own: the brackets against their first setting, if that is a number."""
    key = next(iter(result.points[0].at), None) if result.points else None
    if key is None or not all(isinstance(point.at.get(key), int | float) for point in result.points):
        return []
    figure, axes = new_figure()
    draw_brackets(axes, result.points, key)
    return [Plot("curve", result.title or "Bracket", figure)]


def draw_brackets(axes: Axes, points: Sequence[Point], key: str) -> None:
    """Value and bracket against the parameter `key`. Only bounds are shaded; an estimate is a dotted line."""
    for side in ("worst", "best"):
        chosen = [point for point in points if point.side == side and math.isfinite(point.at[key])]
        chosen.sort(key=lambda point: point.at[key])
        if not chosen:
            continue
        x, colour = np.array([point.at[key] for point in chosen]), COLOURS[side]
        axes.plot(x, _column([p.value for p in chosen]), "o-", color=colour, markersize=4, label=f"{side} case")
        lower = _column([p.lower if p.lower_basis != "estimate" else None for p in chosen])
        upper = _column([p.upper if p.upper_basis != "estimate" else None for p in chosen])
        if np.isfinite(upper - lower).any():
            axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, label=f"{side}: bracket")
            axes.vlines(x, lower, upper, color=colour)
            axes.plot(x, lower, "_", x, upper, "_", color=colour, markersize=10)
        guess = _column([{p.lower_basis: p.lower, p.upper_basis: p.upper}.get("estimate") for p in chosen])
        if np.isfinite(guess).any():
            axes.plot(x, guess, ":x", color=colour, label=f"{side}: estimate, not a bound")
        if np.isfinite(exact := _column([p.extra.get("exact") for p in chosen])).any():
            axes.plot(x, exact, "+", color="black", markersize=9, label="exact")
    references = sorted({(p.at[key], p.reference) for p in points if p.reference is not None})
    if len({value for _, value in references}) == 1:
        axes.axhline(references[0][1], color=COLOURS["reference"], linestyle="--", label="reference")
    elif references:
        axes.plot(*zip(*references, strict=True), "--", color=COLOURS["reference"], label="reference")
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


def _column(values: Sequence[float | None]) -> np.ndarray:
    return np.array([value if value is not None and math.isfinite(value) else np.nan for value in values])
