"""The commands that show stored runs, and solve nothing."""

import argparse
import os
from pathlib import Path

from rrisk.core.atomic import write_text
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.core.run_folder import RECORD_FILE, REPORT_FILE, flattened, run_folders
from rrisk.core.stored_results import RESULT_FILE, load, read_json
from rrisk.core.text import printable
from rrisk.report.comparison import ComparedRun, comparison_plots, comparison_tables
from rrisk.report.figures import Plot
from rrisk.report.page import comparison_page, provenance, report_page
from rrisk.report.presentation import all_plots
from rrisk.report.summary import as_text

_NOTE = "A figure marked ~ is an estimate, not a bound."


def compare(arguments: list[str]) -> None:
    """`rrisk compare DIR...`"""
    parser = argparse.ArgumentParser(prog="rrisk compare")
    parser.add_argument("folders", metavar="DIR", nargs="+", type=Path)
    parser.add_argument("--output", "-o", type=Path, default=Path("compare.html"))
    options = parser.parse_args(arguments)
    if options.output.is_dir():
        options.output /= "compare.html"
    folders = list(dict.fromkeys(folder.resolve() for path in options.folders for folder in run_folders(path)))
    root = os.path.commonpath(folders) if len(folders) > 1 else folders[0].parent
    runs = [_run(folder, os.path.relpath(folder, root)) for folder in folders]
    tables = comparison_tables(runs)
    notes = [_NOTE] if tables["Runs"].map(lambda cell: cell.startswith("~")).any(axis=None) else []
    write_text(options.output, comparison_page(f"{len(runs)} runs", tables, notes, comparison_plots(runs)))
    blocks = [f"{title}\n{as_text(table)}" for title, table in tables.items()]
    print(printable("\n\n".join([*blocks, *notes, f"Page: {options.output}"])))


def _run(folder: Path, name: str) -> ComparedRun:
    settings = {}
    try:
        record = read_json(folder / RECORD_FILE) if (folder / RECORD_FILE).exists() else {}
        settings = {**record.get("settings", {}), **dict(flattened(record.get("trainer", {}), "trainer."))}
        # Hashes stand in for the files, so that two versions of one file show up as a difference.
        settings["inputs"] = " ".join(digest[:8] for digest in record.get("inputs", {}).values()) or None
        if not (folder / RESULT_FILE).exists():
            return ComparedRun(name, settings, "failed" if record.get("state") == "failed" else "unfinished", None)
        return ComparedRun(name, settings, "finished", load(folder))
    except InputError:
        return ComparedRun(name, settings, "damaged", None)


def redraw(arguments: list[str]) -> None:
    """`rrisk report DIR`: write a finished run's report again, as this release shows it."""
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


def write_report(result: Result, folder: Path, output: Path | None = None) -> list[Plot]:
    """Write the report of the run in `folder`, and return its plots."""
    plots = all_plots(result)
    closing = provenance(read_json(folder / RECORD_FILE), folder.absolute()) if (folder / RECORD_FILE).exists() else []
    write_text(output or folder / REPORT_FILE, report_page(result, plots, closing=closing))
    return plots
