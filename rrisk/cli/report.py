"""`rrisk report DIR`: write a finished run's report again, as this release shows it."""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from rrisk.core.atomic import write_text
from rrisk.core.result import Result, Tables
from rrisk.io.run_folder import RECORD_FILE, REPORT_FILE
from rrisk.io.saved_result import load, read_json
from rrisk.report.charts import Chart
from rrisk.report.page import report_page
from rrisk.report.plots import Plot, all_plots
from rrisk.report.provenance import provenance

_REPORT_TABLES = {"curve", "rivals", "undiversified", "tail_means", "pairs", "drivers"}


def command(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="rrisk report")
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--output", "-o", type=Path, help=f"by default the run's own {REPORT_FILE}")
    options = parser.parse_args(arguments)
    folder = options.folder.expanduser()
    result = load(folder)
    folder = folder if folder.is_dir() else folder.parent
    output = options.output or folder
    output = output / REPORT_FILE if output.is_dir() else output
    write_report(result, folder, output)
    print(f"Report: {output}")


def without_failing_tables(result: Result) -> Result:
    """The report's own tables are made only now, and may call a user's loss. A failure must not cost the result."""
    failed = set()
    for name in _REPORT_TABLES.intersection(result.tables):
        try:
            list(result.tables.chunks(name))
        except Exception as error:
            print(f"rrisk: the table {name} could not be made ({error!r}), and is left out.", file=sys.stderr)
            failed.add(name)
    kept = {name: partial(result.tables.chunks, name) for name in result.tables if name not in failed}
    return replace(result, tables=Tables(kept))


def write_report(result: Result, folder: Path, output: Path | None = None) -> list[Plot | Chart]:
    """Write the report of the run in `folder`, and return its plots."""
    plots = all_plots(result)
    closing = provenance(read_json(folder / RECORD_FILE), folder.absolute()) if (folder / RECORD_FILE).exists() else []
    write_text(output or folder / REPORT_FILE, report_page(result, plots, closing=closing))
    return plots
