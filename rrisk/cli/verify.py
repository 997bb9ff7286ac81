"""`rrisk verify DIR`"""

import argparse
import sys
from pathlib import Path
from typing import Any

from rrisk.core.run_folder import run_folders
from rrisk.core.user_code import imported
from rrisk.verify import verify


def command(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="rrisk verify")
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--input", metavar="FILE", action="append", default=[])
    parser.add_argument("--loss", "--payoff", metavar="MODULE.NAME", action="append", default=[])
    parser.add_argument("--config-dir", metavar="DIR", type=Path)
    # A moved file may also be given as it was to the run.
    options = parser.parse_args(
        [word.replace("data.file=", "--input=", word.startswith("data.file=")) for word in arguments]
    )
    path = options.folder.expanduser()
    folders = run_folders(path.parent if path.name == "result.json" else path)
    named = {name: _named(name, options.config_dir) for name in options.loss}
    loss = next(iter(named.values())) if len(named) == 1 else named
    codes: list[int] = []
    for folder in folders:
        audit = verify(folder, inputs=options.input, loss=loss)
        print("\n" * bool(codes) + str(audit), flush=True)
        codes.append(audit.exit_code)
    if len(folders) > 1:
        print(f"\n{len(codes)} runs: {codes.count(0)} passed, {codes.count(1)} failed, {codes.count(3)} incomplete.")
    sys.exit(1 if 1 in codes else max(codes))


def _named(name: str, folder: Path | None) -> Any:
    """The code that the command line names. The folder's own record of its code is never followed."""
    if folder is not None:
        sys.path.append(str(folder.expanduser().resolve()))
    return imported(name)
