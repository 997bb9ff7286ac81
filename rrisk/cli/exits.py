"""How a command speaks and ends: an expected error is a message and an exit code, and libraries keep quiet."""

import logging
import os
import signal
import site
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from rrisk.core.errors import InputError, TrainingError
from rrisk.core.resources import OutOfMemory
from rrisk.core.text import printable

EXPECTED_ERRORS = (InputError, TrainingError, OSError, MemoryError)  # These get a message, and no traceback.
_LIBRARIES = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[1]),  # A library's warning often names its caller.
)


class Reported(Exception):
    """A failure whose message has been printed already. `repeat` is for one that went to a log file."""

    def __init__(self, code: int, repeat: str = "") -> None:
        super().__init__(code, repeat)
        self.code = code
        self.repeat = repeat


def run_and_exit(command: Callable[[], object]) -> NoReturn:
    """Exit with 0 on success, 2 for bad input, 1 for a failed run, and 128 plus the signal for an interrupted one."""
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        with quiet_libraries():
            command()
        sys.stdout.flush()
    except Reported as failure:
        if failure.repeat:
            print(printable(f"rrisk: {failure.repeat}"), file=sys.stderr)
        sys.exit(failure.code)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except EXPECTED_ERRORS as error:
        sys.exit(report(error))
    sys.exit(0)


def report(error: Exception, prefix: str = "") -> int:
    """Print an expected error, and return its exit code."""
    unexplained = isinstance(error, MemoryError) and not isinstance(error, OutOfMemory)
    message = "The run ran out of memory. Use fewer scenarios." if unexplained else error
    if isinstance(error, OSError) and error.strerror and not error.filename:
        message = error.strerror
    print(printable(f"rrisk: {prefix}{message}"), file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Show what the user's own code logs or warns of, and nothing else. `PYTHONWARNINGS=default` shows all warnings."""
    root = logging.getLogger()
    level = root.level
    show = warnings.showwarning

    def show_own(message: Warning | str, category: type[Warning], filename: str, *place: Any, **more: Any) -> None:
        if sys.warnoptions or not filename.startswith(_LIBRARIES):
            show(message, category, filename, *place, **more)

    handler = logging.StreamHandler()
    handler.name = __name__
    handler.addFilter(lambda record: not record.pathname.startswith(_LIBRARIES))
    if __name__ not in [other.name for other in root.handlers]:
        root.addHandler(handler)
    root.setLevel(logging.INFO)
    warnings.showwarning = show_own
    try:
        yield
    finally:
        warnings.showwarning = show
        root.setLevel(level)
        root.removeHandler(handler)
