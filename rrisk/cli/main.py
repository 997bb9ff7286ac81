"""The `rrisk` command: pick the sub-command, and turn errors into a message and an exit code."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from typing import NoReturn

from rrisk import __version__
from rrisk.cli.config_folders import BUILT_IN
from rrisk.cli.quiet import quiet_libraries
from rrisk.core.errors import InputError, TrainingError
from rrisk.core.resources import OutOfMemory, limit_threads
from rrisk.core.text import printable

_HELP = """\
rrisk: how bad can a risk figure get if the model is only partly right?

usage:
  rrisk                                    train the bank example, with the exact value beside the bracket
  rrisk experiment=NAME [KEY=VALUE ...]    run a built-in experiment
  rrisk problem=FAMILY data.file=FILE [KEY=VALUE ...]
                                           aggregation, marginals_only, shift, martingale, quotes, sharing or cva
  rrisk inspect FILE [data.KEY=VALUE ...]  show how a file is read, and the command to run
  rrisk -m KEY=A,B [KEY=VALUE ...]         a sweep, with one run folder for each job
  rrisk search [KEY=VALUE ...]             search the settings for the narrowest bracket
  rrisk resume DIR                         go on with an interrupted run
  rrisk report DIR [--output FILE]         write a finished run's report again
  rrisk compare DIR ... [--output FILE]    compare runs in a table and an HTML page
  rrisk verify DIR [--input FILE] [--loss MODULE.NAME]
                                           recheck both sides of a run, with code that the solvers do not share
  rrisk list                               list the experiments

common keys:
  the table     'data.columns=[A,B]'   data.scenario=Year   data.scenarios=10000   data.risk=Line
                data.rates=Rate   data.values=gains   'data.where={Line: Fire}'
  the question  problem.level=0.99   'problem.radius=[0,0.1]'   problem.side=both
  the run       seed=0   output=DIR   overwrite=true   solver.target_gap=0.01   solver.max_seconds=60
                trainer.devices=2

groups, chosen as in solver=neural:
{groups}

options:
  --cfg job         show every key of the chosen problem, without running
  --config-dir DIR  add your own experiments, losses and code
  --version

example:
  rrisk problem=aggregation data.file=losses.csv problem.level=0.99 'problem.radius=[0.01,0.05]'
"""
_GROUPS = ("solver", "network", "optimizer", "scheduler", "callbacks", "trainer", "logger")
_ALLOCATIONS_A_COLLECTION = 20_000
EXPECTED_ERRORS = (InputError, TrainingError, OSError, MemoryError)  # These get a message, and no traceback.
_COMMANDS = {
    "compare": "compare",
    "inspect": "inspect",
    "list": "catalogue",
    "report": "report",
    "resume": "resume",
    "search": "search",
    "verify": "verify",
}


class Reported(Exception):
    """A failure whose message has been printed already. `repeat` is for one that went to a log file."""

    def __init__(self, code: int, repeat: str = "") -> None:
        super().__init__(code, repeat)
        self.code = code
        self.repeat = repeat


def main() -> NoReturn:
    arguments = sys.argv[1:]
    if {"-h", "--help"} & set(arguments) or arguments == ["help"]:
        print(_HELP.replace("{groups}", _groups()), end="")
        sys.exit(0)
    if arguments == ["--version"]:
        print(f"rrisk {__version__}")
        sys.exit(0)
    limit_threads()
    _collect_less_often()
    module = "launch"
    if arguments and arguments[0] in _COMMANDS:
        module = _COMMANDS[arguments.pop(0)]
    run_and_exit(lambda: import_module(f"rrisk.cli.{module}").command(arguments))


def _collect_less_often() -> None:
    """Imports make many objects and little garbage. Searching them, again at exit, takes a sixth of a short run."""
    gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
    atexit.register(gc.freeze)


def _groups() -> str:
    lines = []
    for group in _GROUPS:
        if names := sorted(file.stem for file in (BUILT_IN / group).glob("[!_]*.yaml")):
            lines.append(f"  {group:<12}  {', '.join(names)}")
    return "\n".join(lines)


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
