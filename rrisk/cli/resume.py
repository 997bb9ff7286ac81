"""`rrisk resume DIR`: go on with the unfinished runs in a folder, from their own configs."""

import contextlib
from pathlib import Path

import yaml

from rrisk.cli.config_folders import add_user_code
from rrisk.cli.job import Job, run_job
from rrisk.cli.main import Reported, report
from rrisk.cli.overrides import plain_config_errors
from rrisk.core.errors import InputError, TrainingError
from rrisk.io.run_folder import CONFIG_FILE, RECORD_FILE, run_folders
from rrisk.io.saved_result import RESULT_FILE, read_json


def command(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Write rrisk resume DIR. To change the trainer or logger, repeat the command with output=DIR.")
    codes = []
    for folder in run_folders(Path(arguments[0]).expanduser().absolute()):
        try:
            _resume(folder)
        except (InputError, TrainingError) as error:
            codes.append(report(error, f"{folder}: "))
        except Reported as failure:
            codes.append(failure.code)
    if codes:
        raise Reported(codes[0])


def _resume(folder: Path) -> None:
    if (folder / RESULT_FILE).exists():
        print(f"{folder} has finished already.")
        return
    record = read_json(folder / RECORD_FILE)
    with plain_config_errors():
        config = yaml.safe_load((folder / CONFIG_FILE).read_bytes())
    if record["config_dir"] is not None:
        add_user_code(Path(record["config_dir"]))
    # The config's relative paths mean what they meant when the run began.
    origin = Path(record["working_folder"])
    with contextlib.chdir(origin if origin.is_dir() else "."):
        run_job(
            Job(
                {**config, "overwrite": False},
                str(folder),
                record["experiment"],
                record["sweep"],
                record.get("overrides"),
            )
        )
