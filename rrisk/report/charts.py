"""A chart as plain data. `svg` draws it for the page, and `figures` with Matplotlib for `Result.plot`.

Importing Matplotlib and drawing with it take longer than most exact runs, so the usual charts are described here.
Labels are plain text. A NaN or an infinity is not drawn, and breaks a line.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rrisk.core.checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = {"worst": "#c0392b", "best": "#1f6fb2", "reference": "#666666"}
PALETTE = ("#2e8b57", "#b8860b", "#7b4fa3", "#17889c", "#d2691e", "#c2478f", "#556b2f", "#3b4a9e", "#8c564b", "#222222")
BAR_PIXELS = 9

Dash = Literal["solid", "dashed", "dotted"]
Shape = Literal["circle", "square", "diamond", "triangle", "cross", "plus", "dash", "bar"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Mark:
    """Marks with the same label share an entry in the legend, and those with none have no entry."""

    colour: str = "#222222"
    label: str | None = None
    opacity: float = 1.0


@dataclass(frozen=True, eq=False)
class Line(Mark):
    """With `steps`, each y holds until the next x. `width` is in pixels."""

    x: Any
    y: Any
    _: KW_ONLY
    dash: Dash = "solid"
    width: float = 1.8
    steps: bool = False

    def vertices(self) -> tuple[Array, Array]:
        x = finite(self.x)
        y = finite(self.y)
        if self.steps:
            return np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]
        return x, y


@dataclass(frozen=True, eq=False)
class Dots(Mark):
    """`size` is in pixels."""

    x: Any
    y: Any
    _: KW_ONLY
    shape: Shape = "circle"
    size: float = 7.0


@dataclass(frozen=True, eq=False)
class Band(Mark):
    x: Any
    lower: Any
    upper: Any
    _: KW_ONLY
    opacity: float = 0.2


@dataclass(frozen=True, eq=False)
class Level(Mark):
    """A line across the whole panel."""

    value: float
    _: KW_ONLY
    dash: Dash = "dashed"
    vertical: bool = False


@dataclass(frozen=True)
class Axis:
    """`rows` names the places 0, 1, ... of a y axis, from the top down. A limit of None follows the data."""

    label: str = ""
    _: KW_ONLY
    scale: Literal["linear", "log", "sqrt"] = "linear"
    limits: tuple[float | None, float | None] = (None, None)
    rows: Sequence[str] = ()
    row_pixels: int = 46


@dataclass(frozen=True)
class Panel:
    marks: Sequence[Mark]
    x: Axis = Axis()
    y: Axis = Axis()
    title: str = ""

    @property
    def pixels(self) -> int:
        """The height of the plotting area."""
        return len(self.y.rows) * self.y.row_pixels or 270


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels side by side, on `common_scales` or each on its own. It stands wherever a `Plot` does."""

    name: str
    title: str
    panels: Sequence[Panel]
    shows_data: bool = False
    caption: str = ""
    common_scales: bool = True

    @cached_property
    def figure(self) -> Figure:
        from rrisk.report.figures import chart_figure

        return chart_figure(self)


def finite(values: Any) -> Array:
    """Numbers as a flat array, with NaN for None and for the infinities."""
    array = np.array(values, dtype=float).ravel()
    array[np.isinf(array)] = np.nan
    return array


def segments(start: tuple[Any, Any], end: tuple[Any, Any], **style: Any) -> Line:
    """Separate straight pieces, from each (x, y) of `start` to that of `end`."""
    x_from, y_from, x_to, y_to = np.broadcast_arrays(*map(finite, (*start, *end)))
    gaps = np.full(len(x_from), np.nan)
    return Line(np.column_stack([x_from, x_to, gaps]), np.column_stack([y_from, y_to, gaps]), **style)


def bar_panel(rows: Sequence[str], series: Mapping[str, tuple[Any, str]], label: str) -> Panel:
    """A group of horizontal bars for each row. `series` gives the lengths and the colour, by label."""
    row_pixels = 26 + (BAR_PIXELS + 1) * len(series)
    bars = []
    colours_used: list[str] = []
    for index, (name, (lengths, colour)) in enumerate(series.items()):
        places = np.arange(len(rows)) - 0.5 + (25 + (BAR_PIXELS + 1) * index) / row_pixels
        opacity = 0.7 ** colours_used.count(colour)
        colours_used.append(colour)
        bars.append(
            segments((0, places), (lengths, places), colour=colour, label=name, width=BAR_PIXELS, opacity=opacity)
        )
    return Panel(bars, Axis(label), Axis(rows=rows, row_pixels=row_pixels))
