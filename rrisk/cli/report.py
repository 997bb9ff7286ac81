"""`rrisk report DIR`: write a finished run's report again, as this release shows it."""

import argparse
from pathlib import Path

from rrisk.core.atomic import write_text
from rrisk.core.result import Result
from rrisk.io.run_folder import RECORD_FILE, REPORT_FILE
from rrisk.io.saved_result import load, read_json
from rrisk.report.charts import Chart
from rrisk.report.page import report_page
from rrisk.report.plots import Plot, all_plots
from rrisk.report.provenance import provenance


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


def write_report(result: Result, folder: Path, output: Path | None = None) -> list[Plot | Chart]:
    """Write the report of the run in `folder`, and return its plots."""
    plots = all_plots(result)
    closing = provenance(read_json(folder / RECORD_FILE), folder.absolute()) if (folder / RECORD_FILE).exists() else []
    write_text(output or folder / REPORT_FILE, report_page(result, plots, closing=closing))
    return plots
