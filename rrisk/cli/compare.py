"""`rrisk compare DIR...`"""

import argparse
import os
from pathlib import Path

from rrisk.cli.job import flattened
from rrisk.core.atomic import write_text
from rrisk.core.errors import InputError
from rrisk.core.text import printable
from rrisk.io.run_folder import RECORD_FILE, run_folders
from rrisk.io.saved_result import RESULT_FILE, load, read_json
from rrisk.report.comparison import Run, comparison_plots, comparison_tables
from rrisk.report.page import comparison_page
from rrisk.report.summary import as_text

_NOTE = "A figure marked ~ is an estimate, not a bound."


def command(arguments: list[str]) -> None:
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


def _run(folder: Path, name: str) -> Run:
    settings = {}
    try:
        record = read_json(folder / RECORD_FILE) if (folder / RECORD_FILE).exists() else {}
        settings = {**record.get("settings", {}), **dict(flattened(record.get("trainer", {}), "trainer."))}
        # Hashes stand in for the files, so that two versions of one file show up as a difference.
        settings["inputs"] = " ".join(digest[:8] for digest in record.get("inputs", {}).values()) or None
        if not (folder / RESULT_FILE).exists():
            return Run(name, settings, "failed" if record.get("state") == "failed" else "unfinished", None)
        return Run(name, settings, "finished", load(folder))
    except InputError:
        return Run(name, settings, "damaged", None)
