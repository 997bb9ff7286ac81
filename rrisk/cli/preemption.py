"""A job that is stopped ends promptly and cleanly, and one that is requeued goes on where it was."""

import os
import signal
import socket
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rrisk.core.resources import by_submitit, requeued, scheduler_job


class NotRequeued(SystemExit):
    """Submitit has given the job up. As an exit, it passes every handler of errors, such as that around a loss."""


def lasting_output(fresh: str, arguments: Sequence[str]) -> str:
    """The default folder. In a batch job it is marked, so that the same command finds it again after a requeue."""
    if (job := scheduler_job()) is None:
        return fresh
    mark = f"_job{job}-{zlib.crc32(repr(list(arguments)).encode()):08x}"
    earlier = sorted(Path(fresh).parent.glob(f"*{mark}")) if requeued() else []
    return earlier[-1].as_posix() if earlier else fresh + mark


@contextmanager
def stopping_compiled_code(last_words: Callable[[], None], patience: float = 1.0) -> Iterator[None]:
    """Python answers a signal only between its own steps, and a compiled solver may take minutes over one.

    A thread hears SIGTERM and Ctrl-C at once. It ends the process if the work goes on for `patience` seconds more.
    """
    if by_submitit() or threading.current_thread() is not threading.main_thread():  # The signals are not ours.
        yield
        return
    reader, writer = socket.socketpair()
    stopped = threading.Event()

    def watch() -> None:
        with reader:
            while heard := reader.recv(1):
                if heard[0] in (signal.SIGINT, signal.SIGTERM) and not stopped.wait(patience):
                    last_words()
                    os._exit(128 + heard[0])

    writer.setblocking(False)
    before = signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
        signal.set_wakeup_fd(before)
        writer.close()


def submitit_signals() -> set[signal.Signals]:
    """Those that submitit answers in the job's main process. Slurm sends them to its other processes too."""
    if not by_submitit():
        return set()
    from submitit import JobEnvironment

    return {signal.SIGTERM, JobEnvironment._usr_sig()}


@contextmanager
def giving_up_as_exit() -> Iterator[None]:
    """After the last timeout, submitit's signal handler raises an error in whatever code is running."""
    handlers = {number: signal.getsignal(number) for number in submitit_signals()}

    def handle(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)  # type: ignore[index, operator, misc]
        except Exception as error:
            raise NotRequeued(str(error)) from None

    for number, handler in handlers.items():
        if callable(handler):
            signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def shielded_children() -> Iterator[None]:
    """Processes started inside this never see submitit's signals. If they ended on one, the job would seem to fail."""
    if not (numbers := submitit_signals()):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
