"""New processes that start from a warm copy, since importing Lightning takes longer than most tests."""

import multiprocessing
import os
import signal
import sys

_context = multiprocessing.get_context("forkserver")
# Torch imports its compiler with the first optimiser, which takes seconds.
_context.set_forkserver_preload(
    ["rrisk.cli.job", "rrisk.cli.launch", "rrisk.modules", "rrisk.training.session", "torch._dynamo", "numba", "pytest"]
)


def start(function, *arguments, **variables):
    """Run a module-level function in a process of its own, with further environment variables."""
    process = _context.Process(target=_run, args=(dict(os.environ) | variables, function, arguments))
    process.start()
    return process


def command_line(arguments, log):
    from rrisk.cli.main import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), 2)
    sys.argv = ["rrisk", *arguments]
    main()


def _run(environment, function, arguments):
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell ignores it.
    function(*arguments)
