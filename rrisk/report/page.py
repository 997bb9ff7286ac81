"""The report of a run, and the page that compares several."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import pandas as pd

from rrisk.core.result import Result
from rrisk.report import markup
from rrisk.report.charts import Chart
from rrisk.report.data_error import DATA_ERROR_TITLE, data_error_table
from rrisk.report.explanation import Section, bare_explanation, explanation_of, opening
from rrisk.report.plots import Plot
from rrisk.report.summary import bracket_table, family_tables, headline, legend, shown_warnings


def report_page(
    result: Result, plots: Iterable[Plot | Chart], with_family_tables: bool = True, closing: Sequence[str] = ()
) -> str:
    """The opening sentences, the warnings and the brackets; then the family's sections, the notes and `closing`.

    Without the family's tables the page runs none of the family's code, so it can be written when that fails.
    """
    explanation = explanation_of(result) if with_family_tables else bare_explanation(result)
    parts = [markup.definitions(opening(result, explanation))]
    parts += [markup.paragraph(f"Warning: {warning}", "warning") for warning in shown_warnings(result)]
    parts += [markup.table(bracket_table(result)), markup.paragraph(legend(result), "small")]
    if len(errors := data_error_table(result)):
        parts += [markup.heading(DATA_ERROR_TITLE, 3), markup.table(errors)]
    unshown = list(plots)
    tables = family_tables(result) if with_family_tables else {}
    for section in explanation.sections:
        own = [plot for name in section.plots for plot in unshown if plot.name == name]
        unshown = [plot for plot in unshown if plot not in own]
        tables = {title: table for title, table in tables.items() if title not in section.tables}
        parts += _section(section, own)
    for plot in unshown:
        parts += [markup.heading(plot.title), markup.picture(plot)]
    for title, table in tables.items():
        parts += [markup.heading(title), markup.table(table)]
    if result.notes:
        parts += [markup.heading("Notes"), markup.bullets(result.notes)]
    return markup.document(result.title, headline(result), [*parts, *closing])


def comparison_page(
    subtitle: str, tables: Mapping[str, pd.DataFrame], notes: Iterable[str], plots: Iterable[Plot | Chart]
) -> str:
    """The first table and the notes, then the plots, then the other tables."""
    sections = [markup.heading(title) + markup.table(table) for title, table in tables.items()]
    pictures = [markup.heading(plot.title) + markup.picture(plot) for plot in plots]
    return markup.document("Comparison", subtitle, [*sections[:1], markup.bullets(notes), *pictures, *sections[1:]])


def _section(section: Section, plots: Sequence[Plot | Chart]) -> Iterator[str]:
    tables = {title: table for title, table in section.tables.items() if len(table)}
    if not plots and not tables and (section.plots or section.tables):
        return
    yield markup.heading(section.title)
    yield markup.paragraph(section.text)
    several = len(plots) + len(tables) > 1
    for plot in plots:
        yield markup.picture(plot, plot.title if len(plots) > 1 else "")
    for title, table in tables.items():
        yield markup.heading(title if several or "(" in title else "", 3) + markup.table(table)
