"""One rank of a job, started by `devices.run_on_local_ranks`, which sends the job on standard input."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

from rrisk.cli.config_folders import USER_FOLDER_VARIABLE, add_user_code
from rrisk.cli.exits import Reported, run_and_exit
from rrisk.cli.job import Job, run_job
from rrisk.core.errors import InputError, TrainingError


def _end_with_parent() -> None:
    # The pipe closes when the parent dies, even by a kill that it cannot pass on.
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _run() -> None:
    signal.signal(signal.SIGINT, lambda number, frame: sys.exit(128 + number))
    job = Job(**json.loads(sys.stdin.readline()))
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if USER_FOLDER_VARIABLE in os.environ:
        add_user_code(Path(os.environ[USER_FOLDER_VARIABLE]))
    try:
        run_job(job)
    except (InputError, TrainingError):
        if os.environ["RANK"] == "0":
            raise
        raise Reported(1) from None  # The first rank has met the same error, and prints it.


if __name__ == "__main__":
    run_and_exit(_run)
