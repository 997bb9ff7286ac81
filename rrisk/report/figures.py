"""What all charts share. Each is drawn directly with Matplotlib, which is loaded only when the first one is.

A chart starts with `new_figure`, takes users' names through `label`, `name_rows` or `literal`, and ends in `finished`.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {"worst": "#c0392b", "best": "#1f6fb2", "reference": "#666666"}
PALETTE = ("#2e8b57", "#b8860b", "#7b4fa3", "#17889c", "#d2691e", "#c2478f", "#556b2f", "#3b4a9e", "#8c564b", "#222222")
LONGEST_NAME = 48  # A longer one would leave the plot no room. The tables have it whole.
_MOST_SHAPES = 300  # An artist with more markers or cells than this is a bitmap within the SVG.


@dataclass(frozen=True)
class Plot:
    """A named figure. One that `shows_data`, the user's own scenarios, is uploaded only on request."""

    name: str
    title: str
    figure: Figure
    shows_data: bool = False
    caption: str = ""


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 4.2), **grid: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots` but with no global state and no window."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure._repr_png_ = partial(png, figure)  # type: ignore[attr-defined]  # A notebook then shows it without pyplot.
    axes = figure.subplots(rows, columns, **grid)
    for each in figure.axes:
        each.grid(alpha=0.25)
        each.spines[["top", "right"]].set_visible(False)
        each.locator_params(nbins=6 if columns == 1 else 5, steps=[1, 2, 2.5, 5, 10])
        each.xaxis.set_major_formatter(_tick_label)
        each.yaxis.set_major_formatter(_tick_label)
    return figure, axes


def finished(name: str, title: str, figure: Figure, shows_data: bool = False, caption: str = "") -> Plot:
    """The figure as a `Plot`, above a legend with one entry for each label."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
        for limit in (axes.set_xlim, axes.set_ylim):
            low, high = limit(auto=None)
            if abs(high - low) <= 1e-10 * abs(high):  # Differences of rounding are not worth a whole axis.
                limit(high - 0.04 * abs(high), high + 0.04 * abs(high))
    if entries:
        columns = int(np.clip(15.5 * figure.get_figwidth() / (max(map(len, entries)) + 8), 1, len(entries)))
        figure.legend(entries.values(), entries, loc="outside lower left", ncols=columns, frameon=False, fontsize=9)
        figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(entries) // columns))
    return Plot(name, title, figure, shows_data, caption)


def literal(name: object) -> str:
    """A user's name as a label: Matplotlib would read $...$ as a formula, and hide one that starts with _."""
    text = " ".join(printable(name).split())
    if len(text) > LONGEST_NAME:
        text = f"{text[: LONGEST_NAME // 2]}…{text[1 - LONGEST_NAME // 2 :]}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def label(axes: Axes, x: object = "", y: object = "", title: str = "") -> None:
    axes.set(xlabel=literal(x), ylabel=literal(y))
    axes.set_title(literal(title), fontsize=10)


def name_rows(axes: Axes, names: Iterable[object]) -> None:
    """Name the heights 0, 1, ... from the top down."""
    labels = [literal(name) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(False, axis="y")


def log_scale(axes: Axes, which: Literal["x", "y"]) -> None:
    """Call it after drawing. The labels are plain, since Matplotlib's own are formulas, which are slow to set."""
    from matplotlib import ticker

    getattr(axes, f"set_{which}scale")("log", nonpositive="mask")
    low, high = getattr(axes, f"get_{which}lim")()
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axis.set_major_formatter(_tick_label)
    axis.set_minor_locator(ticker.NullLocator())


def square_root_scale(axes: Axes) -> None:
    """For the x axis, from 0. Call it after drawing."""
    end = axes.get_xlim()[1]
    axes.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    axes.set_xticks(np.unique([float(f"{place:.1g}") for place in end * np.linspace(0, 0.95, 7) ** 2]))
    axes.xaxis.set_major_formatter(_tick_label)
    axes.set(xlim=(0, end), xlabel=f"{axes.get_xlabel()} (square-root scale)")


def finite(values: Any) -> Array:
    """Numbers as an array, with NaN, which is not drawn, for None and for the infinities."""
    array = np.array(values, dtype=float)
    return np.where(np.isinf(array), np.nan, array)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def svg(figure: Figure) -> bytes:
    """The same bytes each time. Text stays text, so the browser finds a font for names in any script."""
    from matplotlib import rc_context

    for axes in figure.axes:
        sizes: dict[Any, int] = {line: np.size(line.get_xdata()) for line in axes.lines if line.get_marker() != "None"}
        for shapes in axes.collections:
            sizes[shapes] = max(np.size(shapes.get_offsets()) // 2, np.asarray(shapes.get_array()).size)
        for artist, size in sizes.items():
            artist.set_rasterized(artist.get_rasterized() or size > _MOST_SHAPES)
    image = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "rrisk"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(image, format="svg", dpi=130, metadata={"Date": None})
    return image.getvalue()


def _tick_label(value: float, position: float) -> str:
    for unit, suffix in ((1e9, "bn"), (1e6, "m")):
        if unit <= abs(value) < 1e15:
            return f"{value / unit:,.12g}{suffix}"
    return f"{value + 0.0:,.12g}"
