"""An axis fitted to its data: the limits, the ticks and their labels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.report.charts import Axis, Band, Chart, Dots, Level, Line, Mark, Panel, finite

_ROOM = 0.04  # Around the data, as a share of its range.
_MOST_CHARACTERS = 36  # In all the labels of an axis, so that they fit on a telephone.


@dataclass(frozen=True)
class Scale:
    kind: str
    low: float
    high: float

    def share(self, values: Any) -> Array:
        """How far along the axis each value lies, from 0 to 1."""
        start, end = _stretched(self.kind, [self.low, self.high])
        return (_stretched(self.kind, values) - start) / (end - start)

    def ticks(self) -> dict[float, str]:
        for wanted in (6, 4, 3):
            places = self._places(wanted)
            labels = _labels(places)
            if len(labels) * max(map(len, labels), default=0) <= _MOST_CHARACTERS:
                break
        return dict(zip(places, labels, strict=True))

    def _places(self, wanted: int) -> list[float]:
        if self.kind == "linear" or self.high < 5 * self.low:
            return _even_places(self.low, self.high, wanted)
        powers = range(math.floor(math.log10(self.low or self.high / 1000)), math.ceil(math.log10(self.high)) + 1)
        factors = (1,) if self.kind == "log" and len(powers) > 4 else (1, 2, 5)
        candidates = [0.0, *(float(f"{factor}e{power}") for power in powers for factor in factors)]
        places: list[float] = []
        last = -math.inf
        for place, share in zip(candidates, self.share(candidates), strict=True):
            if 0 <= share <= 1 and share - last >= 0.65 / wanted:
                places.append(place)
                last = share
        return places


def chart_scales(chart: Chart) -> list[tuple[Scale, Scale]]:
    """For each panel."""
    if chart.common_scales:
        return [fitted_scales(chart.panels)] * len(chart.panels)
    return [fitted_scales([panel]) for panel in chart.panels]


def fitted_scales(panels: Sequence[Panel]) -> tuple[Scale, Scale]:
    """The x and the y scale that hold all the panels' marks."""
    extents = [extent for panel in panels for mark in panel.marks for extent in _extents(mark)]
    x = np.concatenate([[], *(finite(x) for x, _ in extents)])
    y = np.concatenate([[], *(finite(y) for _, y in extents)])
    return _fitted(panels[0].x, x), _fitted(panels[0].y, y)


def _extents(mark: Mark) -> Iterator[tuple[Any, Any]]:
    if isinstance(mark, Line | Dots):
        yield mark.x, mark.y
    elif isinstance(mark, Band):
        yield mark.x, mark.lower
        yield mark.x, mark.upper
    elif isinstance(mark, Level):
        yield (mark.value, []) if mark.vertical else ([], mark.value)


def _fitted(axis: Axis, values: Array) -> Scale:
    if axis.rows:
        return Scale("linear", len(axis.rows) - 0.5, -0.5)
    stretched = _stretched(axis.scale, np.append(values, finite(axis.limits)))
    stretched = stretched[np.isfinite(stretched)]
    if not len(stretched):
        stretched = np.array([0.0, 1.0])
    low = float(stretched.min())
    high = float(stretched.max())
    room = _ROOM * (high - low)
    size = max(abs(low), abs(high))
    if high - low <= 1e-10 * size:  # Differences of rounding are not worth a whole axis.
        room = _ROOM * size or 1.0
    ends = np.array([low if low == 0 and axis.scale != "log" else low - room, high + room])
    if axis.scale == "log":
        ends = 10 ** ends.clip(-307, 307)
    elif axis.scale == "sqrt":
        ends = np.maximum(ends, 0) ** 2
    first, last = (float(end) if limit is None else limit for end, limit in zip(ends, axis.limits, strict=True))
    return Scale(axis.scale, first, last)


def _stretched(kind: str, values: Any) -> Array:
    numbers = finite(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "log":
            return finite(np.log10(numbers))
        return np.sqrt(numbers) if kind == "sqrt" else numbers


def _even_places(low: float, high: float, wanted: int) -> list[float]:
    least = (high - low) / wanted
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(factor * unit for factor in (1, 2, 2.5, 5, 10, 20) if factor * unit >= least)
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _labels(places: Sequence[float]) -> list[str]:
    sizes = [abs(place) for place in places if place]
    for unit, suffix in ((1e9, "bn"), (1e6, "m")):
        if sizes and unit <= max(sizes) < 1e15 and min(sizes) >= unit / 10:
            return [f"{place / unit:,.12g}{suffix}" if place else "0" for place in places]
    return [f"{place:,.12g}" for place in places]
