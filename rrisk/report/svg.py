"""A chart as inline SVG. Places are shares of the panel and sizes are pixels, so text keeps its size at any width."""

from html import escape

import numpy as np

from rrisk.core.checks import Array
from rrisk.report.charts import Band, Chart, Dots, Level, Line, Mark, Panel
from rrisk.report.scales import Scale, chart_scales

STYLE = """
.panels { display: flex; flex-wrap: wrap; gap: 0 1.2rem } .panel { flex: 1 1 15rem; min-width: 0; font-size: 12.5px }
.panel p { margin: 0; color: #555 } .panel .across { text-align: center } .panel .name { font-weight: 600; color: #222 }
.area { position: relative; padding: 8px 14px 22px 0 } .area > svg { display: block; width: 100%; overflow: visible }
.area text { fill: #555 } .area .grid { stroke: #e6e6e6 } .area path { vector-effect: non-scaling-stroke }
.area span { position: absolute; left: 14px; right: 14px; white-space: nowrap; overflow: hidden;
  text-overflow: ellipsis }
.legend { display: flex; flex-wrap: wrap; gap: .1rem 1.1rem; margin: .4rem 0 0; padding: 0; font-size: 12.5px }
.legend li { list-style: none } .legend svg { margin-right: .35rem; vertical-align: -2px }
"""
_GRID = 10_000  # Lines are drawn on a square of this many units, stretched over the panel.
_MOST_SHAPES = 100  # More circles than this are drawn as one path.
_DASHES = {"solid": "", "dashed": ' stroke-dasharray="6 4"', "dotted": ' stroke-dasharray="2 3"'}
# Outlines within a square of side 2.
_SHAPES = {
    "circle": "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0z",
    "square": "M-.9-.9h1.8v1.8h-1.8z",
    "diamond": "M0-1.2 1.2 0 0 1.2-1.2 0z",
    "triangle": "M0-1.2 1.1.9-1.1.9z",
    "cross": "M-1-1 1 1M-1 1 1-1",
    "plus": "M-1 0h2M0-1v2",
    "dash": "M-1 0h2",
    "bar": "M0-1v2",
}


def chart_html(chart: Chart) -> str:
    scales = zip(chart.panels, chart_scales(chart), strict=True)
    panels = "".join(_panel(panel, x, y, panel.title or chart.title) for panel, (x, y) in scales)
    labelled: dict[str, Mark] = {}
    for panel in chart.panels:
        for mark in panel.marks:
            if mark.label:
                labelled.setdefault(mark.label, mark)
    legend = "".join(f"<li>{_swatch(mark)}{escape(label)}</li>" for label, mark in labelled.items())
    return f'<div class="panels">{panels}</div><ul class="legend">{legend}</ul>'


def _panel(panel: Panel, x: Scale, y: Scale, description: str) -> str:
    parts = []
    for place, label in x.ticks().items():
        across = f"{x.share(place)[0]:.2%}"
        parts.append(f'<line class="grid" x1="{across}" x2="{across}" y2="100%"/>')
        parts.append(f'<text x="{across}" y="100%" dy="16" text-anchor="middle">{label}</text>')
    heights = {} if panel.y.rows else y.ticks()
    for place, label in heights.items():
        down = f"{1 - y.share(place)[0]:.2%}"
        parts.append(f'<line class="grid" y1="{down}" y2="{down}" x2="100%"/>')
        parts.append(f'<text y="{down}" dx="-6" dy="4" text-anchor="end">{label}</text>')
    parts += [_mark(mark, x, y) for mark in panel.marks]
    rows = "".join(
        f'<span style="top:{8 + index * panel.y.row_pixels}px">{escape(name)}</span>'
        for index, name in enumerate(panel.y.rows)
    )
    margin = 12 + 8 * max(map(len, heights.values()), default=0)
    picture = f'<svg role="img" aria-label="{escape(description)}" height="{panel.pixels}">{"".join(parts)}</svg>'
    return (
        f'<div class="panel"><p class="name">{escape(panel.title)}</p><p>{escape(panel.y.label)}</p>'
        f'<div class="area" style="padding-left:{margin}px">{picture}{rows}</div>'
        f'<p class="across">{escape(panel.x.label)}</p></div>'
    )


def _mark(mark: Mark, x: Scale, y: Scale) -> str:
    if isinstance(mark, Dots):
        return _dots(mark, x.share(mark.x), 1 - y.share(mark.y))
    if isinstance(mark, Line):
        across, up = mark.vertices()
        return _stretched(_path(x.share(across), 1 - y.share(up)), _stroke(mark))
    if isinstance(mark, Band):
        across = x.share(mark.x)
        lower = 1 - y.share(mark.lower)
        upper = 1 - y.share(mark.upper)
        outlines = (
            _path(np.append(across[run], across[run][::-1]), np.append(lower[run], upper[run][::-1]))
            for run in _runs(across + lower + upper)
        )
        return _stretched("".join(outlines), _fill(mark))
    assert isinstance(mark, Level)
    ends = np.array([0.0, 1.0])
    if mark.vertical:
        return _stretched(_path(x.share([mark.value] * 2), ends), _stroke(mark))
    return _stretched(_path(ends, 1 - y.share([mark.value] * 2)), _stroke(mark))


def _dots(dots: Dots, across: Array, down: Array) -> str:
    inside = (np.abs(across - 0.5) <= 0.501) & (np.abs(down - 0.5) <= 0.501)
    places = np.column_stack([across, down])[inside]
    if len(places) <= _MOST_SHAPES or dots.shape != "circle":
        return "".join(f'<svg x="{x:.2%}" y="{y:.2%}" overflow="visible">{_shape(dots)}</svg>' for x, y in places)
    distinct = np.unique((places * 500).round().astype(int) @ [1000, 1])  # Finer than that, dots hide each other.
    path = "".join(f"M{code // 1000 * _GRID // 500} {code % 1000 * _GRID // 500}h1" for code in distinct.tolist())
    style = f'stroke="{escape(dots.colour)}" stroke-width="{dots.size}" stroke-linecap="round" opacity="{dots.opacity}"'
    return _stretched(path, style, overflow="visible")


def _shape(dots: Dots) -> str:
    outline = _SHAPES[dots.shape]
    colour = escape(dots.colour)
    paint = f'fill="{colour}"' if outline.endswith("z") else f'stroke="{colour}" stroke-width="1.6"'
    scaling = f'transform="scale({dots.size / 2})" vector-effect="non-scaling-stroke"'
    return f'<path d="{outline}" {scaling} {paint} opacity="{dots.opacity}"/>'


def _swatch(mark: Mark) -> str:
    if isinstance(mark, Dots):
        sample = f'<g transform="translate(11 6)">{_shape(mark)}</g>'
    elif isinstance(mark, Line | Level):
        sample = f'<path d="M0 6h22" {_stroke(mark)}/>'
    else:
        sample = f'<path d="M0 0h22v12H0z" {_fill(mark)}/>'
    return f'<svg width="22" height="12" aria-hidden="true">{sample}</svg>'


def _stroke(mark: Line | Level) -> str:
    width = mark.width if isinstance(mark, Line) else 1.2
    paint = f'fill="none" stroke="{escape(mark.colour)}" opacity="{mark.opacity:.2f}"'
    return f'{paint} stroke-width="{width}" stroke-linejoin="round"{_DASHES[mark.dash]}'


def _fill(mark: Mark) -> str:
    return f'fill="{escape(mark.colour)}" opacity="{mark.opacity}"'


def _stretched(path: str, style: str, overflow: str = "hidden") -> str:
    frame = f'viewBox="0 0 {_GRID} {_GRID}" preserveAspectRatio="none" overflow="{overflow}"'
    return f'<svg {frame}><path d="{path}" {style}/></svg>' if path else ""


def _path(across: Array, down: Array) -> str:
    pieces = []
    for run in _runs(across + down):
        vertices = (np.column_stack([across[run], down[run]]).clip(-100, 100) * _GRID).round().astype(int)
        moved = np.append(True, np.diff(vertices, axis=0).any(axis=1))
        pieces.append("M" + " ".join(map(str, vertices[moved].ravel().tolist())))
    return "".join(pieces)


def _runs(values: Array) -> list[slice]:
    """The stretches that hold no NaN."""
    edges = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False))
    return [slice(start, end) for start, end in edges.reshape(-1, 2)]
