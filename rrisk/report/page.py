"""Self-contained HTML pages. All text is escaped here, and only here."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

from rrisk.core.result import Result
from rrisk.report import svg
from rrisk.report.charts import Chart
from rrisk.report.plots import Plot
from rrisk.report.summary import bracket_table, family_tables, figure, headline, legend, shown_warnings

_STYLE = (
    """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin-bottom: 0 } h2 { font-size: 1.1rem; margin-top: 2rem }
.table { overflow-x: auto } img { max-width: 100% } li { color: #444 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
.warning { background: #fdecea; border-left: 4px solid #c0392b; padding: .5rem 1rem; font-weight: 600 }
"""
    + svg.STYLE
)


def report_page(result: Result, plots: Iterable[Plot | Chart], with_family_tables: bool = True) -> str:
    tables = {"Bracket": bracket_table(result), **(family_tables(result) if with_family_tables else {})}
    return page(result.title, headline(result), tables, (legend(result), *result.notes), plots, shown_warnings(result))


def page(
    title: str,
    subtitle: str,
    tables: Mapping[str, pd.DataFrame],
    notes: Iterable[str],
    plots: Iterable[Plot | Chart],
    warnings: Iterable[str] = (),
) -> str:
    """The warnings, the first table and the notes, then the plots, then the other tables."""
    sections = [f"<h2>{escape(name)}</h2>{_table(table)}" for name, table in tables.items()]
    remarks = "".join(f"<li>{escape(note)}</li>" for note in notes if note)
    images = map(_image, plots)
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    top = f"<h1>{escape(title)}</h1><p>{escape(subtitle)}</p>"
    top += "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)
    return "\n".join([head, top, *sections[:1], f"<ul>{remarks}</ul>", *images, *sections[1:], "</html>\n"])


def _image(plot: Plot | Chart) -> str:
    if isinstance(plot, Chart):
        return f"<h2>{escape(plot.title)}</h2>{svg.chart_html(plot)}"
    from rrisk.report.figures import png  # A page without plots must not need Matplotlib to work.

    source = f"data:image/png;base64,{base64.b64encode(png(plot.figure)).decode()}"
    return f'<h2>{escape(plot.title)}</h2><img alt="{escape(plot.title)}" src="{source}">'


def _table(table: pd.DataFrame) -> str:
    header = "".join(f"<th>{escape(str(name))}</th>" for name in table.columns)
    rows = ("".join(f"<td>{escape(figure(cell))}</td>" for cell in row) for row in table.astype(object).to_numpy())
    return f"<div class=table><table><tr>{header}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"
