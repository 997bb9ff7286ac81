"""The report of a run, down to the commands that repeat and recheck it, and the page that compares runs."""

import json
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rrisk.core.result import Result
from rrisk.report import markup
from rrisk.report.explanation import Section, bare_explanation, opening
from rrisk.report.figures import Plot
from rrisk.report.presentation import explanation_of, family_tables
from rrisk.report.summary import DATA_ERROR_TITLE, bracket_table, data_error_table, headline, legend, shown_warnings


def report_page(
    result: Result, plots: Iterable[Plot], with_family_tables: bool = True, closing: Sequence[str] = ()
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
    subtitle: str, tables: Mapping[str, pd.DataFrame], notes: Iterable[str], plots: Iterable[Plot]
) -> str:
    """The first table and the notes, then the plots, then the other tables."""
    sections = [markup.heading(title) + markup.table(table) for title, table in tables.items()]
    pictures = [markup.heading(plot.title) + markup.picture(plot) for plot in plots]
    return markup.document("Comparison", subtitle, [*sections[:1], markup.bullets(notes), *pictures, *sections[1:]])


def _section(section: Section, plots: Sequence[Plot]) -> Iterator[str]:
    tables = {title: table for title, table in section.tables.items() if len(table)}
    if not plots and not tables and (section.plots or section.tables):
        return
    yield markup.heading(section.title)
    yield markup.paragraph(section.text)
    several = len(plots) + len(tables) > 1
    for plot in plots:
        yield markup.picture(plot, plot.title if len(plots) > 1 else "")
    for title, table in tables.items():
        has_remarks = "(" in title or "\n" in title
        yield markup.heading(title if several or has_remarks else "", 3) + markup.table(table)


def provenance(record: Mapping[str, Any], folder: Path) -> list[str]:
    """The report's `closing`, from a run's `run.json`."""
    parts = [markup.heading("Inputs, and how to repeat the run")]
    if record.get("inputs"):
        parts.append(markup.table(pd.DataFrame(record["inputs"].items(), columns=["file", "SHA-256"])))
    else:
        parts.append(markup.paragraph("The run read no file: its settings describe the whole model."))
    stored = {key: value for key, value in record.get("settings", {}).items() if value is not None}
    unused = ("copula.", "reference.") if "data.file" in stored else ()  # The file takes the place of these defaults.
    settings = [f"{key}={_spelled(value)}" for key, value in stored.items() if not key.startswith(unused)]
    versions = ", ".join(f"{name} {version}" for name, version in record.get("versions", {}).items() if version)
    return [
        *parts,
        markup.paragraph(f"This repeats the run, from its working folder ({record.get('working_folder')}):"),
        markup.command(_repeating_command(record, folder)),
        markup.paragraph("This rechecks the stored bounds apart from the solvers, and says what it cannot:"),
        markup.command(shlex.join(["rrisk", "verify", str(folder)])),
        markup.paragraph(f"Settings: {'; '.join(settings)}.", "small"),
        markup.paragraph(f"Run {record.get('id')}, begun {record.get('started')}, with {versions}.", "small"),
    ]


def _repeating_command(record: Mapping[str, Any], folder: Path) -> str:
    if record.get("overrides") is None:  # Release 0.1.0 did not record them, but a stored config can be run again.
        files = [str(folder / name) for name in ("config.yaml", "run.json")]
        return f"mkdir again && {shlex.join(['cp', *files, 'again'])} && rrisk resume again"
    own_configs = ["--config-dir", record["config_dir"]] if record.get("config_dir") else []
    return shlex.join(["rrisk", *own_configs, *record["overrides"]])


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
