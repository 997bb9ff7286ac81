"""The `rrisk` command: its help, and the choice of sub-command."""

import sys
from pkgutil import resolve_name
from typing import NoReturn

from rrisk.cli.config_folders import BUILT_IN
from rrisk.cli.exits import run_and_exit
from rrisk.core.resources import limit_threads
from rrisk.core.version import VERSION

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
_COMMANDS = {  # Each is imported only when it is asked for.
    "compare": "stored_runs:compare",
    "inspect": "inspect:command",
    "list": "config_folders:list_experiments",
    "report": "stored_runs:redraw",
    "resume": "launch:resume",
    "search": "search:command",
    "verify": "verify:command",
}


def main() -> NoReturn:
    arguments = sys.argv[1:]
    if {"-h", "--help"} & set(arguments) or arguments == ["help"]:
        print(_HELP.replace("{groups}", _groups()), end="")
        sys.exit(0)
    if arguments == ["--version"]:
        print(f"rrisk {VERSION}")
        sys.exit(0)
    limit_threads()
    command = _COMMANDS[arguments.pop(0)] if arguments and arguments[0] in _COMMANDS else "launch:command"
    run_and_exit(lambda: resolve_name(f"rrisk.cli.{command}")(arguments))


def _groups() -> str:
    lines = []
    for group in _GROUPS:
        if names := sorted(file.stem for file in (BUILT_IN / group).glob("[!_]*.yaml")):
            lines.append(f"  {group:<12}  {', '.join(names)}")
    return "\n".join(lines)
