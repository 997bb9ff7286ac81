"""The pieces of a self-contained HTML page. All text is escaped here, and a chart is an image within the page."""

import base64
import html
import re
from collections.abc import Iterable, Mapping

import pandas as pd

from rrisk.core.text import printable
from rrisk.report.figures import Plot, svg
from rrisk.report.wording import shown

_MOST_ROWS = 500
_FIGURE = re.compile(r"(at least |at most )?[~≤ -]*(\d|inf$|$)")
# Should any text ever get through as markup, it can neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; print-color-adjust: exact; -webkit-print-color-adjust: exact }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: .2rem }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .5rem; padding-top: .6rem; border-top: 1px solid #ccc }
h3 { font-size: .95rem; margin: 1.2rem 0 .3rem } h1, h2, h3, h2 + p { break-after: avoid }
.subtitle { margin-top: 0 } .subtitle, figcaption, .small { color: #555; font-size: 13px }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .5rem 1.2rem }
dt { font-weight: 600 } dd { margin: 0 } dd p { margin: 0 0 .4rem }
figure { margin: 1rem 0; break-inside: avoid } figcaption { margin-top: .4rem }
img { max-width: max(100%, 34rem) }
.table { overflow-x: auto; margin: .8rem 0 } tr { break-inside: avoid }
table { border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .55rem; text-align: right; border-bottom: 1px solid #ddd } th { vertical-align: bottom }
td { white-space: nowrap } .words { text-align: left; white-space: normal }
.long { overflow-wrap: anywhere; min-width: 9rem }
pre { background: #f4f4f4; padding: .6rem .8rem; white-space: pre-wrap; font-size: 13px; break-inside: avoid }
.warning { background: #fdecea; border-left: 4px solid #c0392b; padding: .5rem 1rem; break-inside: avoid }
@media (max-width: 36rem) { body { margin: 1rem auto } dl { display: block } dd { margin-bottom: .6rem } }
@page { margin: 16mm }
@media print { body { font-size: 10pt; margin: 0; padding: 0; max-width: none } .table { overflow: visible }
  .short { break-inside: avoid } table { font-size: 8.5pt } th, td { padding: .15rem .35rem }
  .wide table { font-size: 7pt } .wide td, .wide th { white-space: normal; overflow-wrap: anywhere } }
"""


def escape(text: str) -> str:
    return html.escape(printable(text))


def document(title: str, subtitle: str, parts: Iterable[str]) -> str:
    head = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1>{paragraph(subtitle, 'subtitle')}",
    ]
    return "\n".join([*head, *filter(None, parts), "</body></html>\n"])


def heading(text: str, level: int = 2) -> str:
    """The text's further lines are remarks below it."""
    title, _, remarks = text.partition("\n")
    return f"<h{level}>{escape(title)}</h{level}>{paragraph(remarks)}" if text else ""


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if text else ""


def bullets(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts if text)}</ul>"


def definitions(entries: Mapping[str, Iterable[str]]) -> str:
    rows = (f"<dt>{escape(term)}</dt><dd>{''.join(map(paragraph, texts))}</dd>" for term, texts in entries.items())
    return f"<dl>{''.join(rows)}</dl>"


def command(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def picture(plot: Plot, title: str = "") -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg(plot.figure)).decode()}"
    drawing = f'<div class="table"><img alt="{escape(plot.title)}" src="{source}"></div>'
    caption = f"<figcaption>{escape(plot.caption)}</figcaption>" if plot.caption else ""
    return f"<figure>{heading(title, 3)}{drawing}{caption}</figure>"


def table(frame: pd.DataFrame) -> str:
    rows = [[shown(cell) for cell in row] for row in frame.iloc[:_MOST_ROWS].astype(object).to_numpy()]
    names = [str(name) for name in frame.columns]
    kinds = [_kind([row[place] for row in rows], name) for place, name in enumerate(names)]

    def line(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=True))

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    classes = "table" + " short" * (len(rows) <= 20) + " wide" * (len(names) > 9)
    rest = paragraph(f"And {len(frame) - len(rows):,} more rows.", "small") if len(frame) > len(rows) else ""
    return f'<div class="{classes}"><table><thead><tr>{line("th", names)}</tr></thead>{body}</table></div>{rest}'


def _kind(cells: list[str], name: str) -> str:
    """Figures stand to the right and stay whole. Words stand to the left, and a very long one may break."""
    if any(len(word) > 24 for cell in [name, *cells] for word in cell.split()):
        return ' class="words long"'
    return "" if all(_FIGURE.match(cell) for cell in cells) else ' class="words"'
