"""The time limit and the progress line of an exact solve.

A solver's loops ask `out_of_time()`, and then stop with the bracket that they have, which is valid but wider. `solve`
sets the limit, and gives the status `time_limit` to a run that was told to stop.
"""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from rrisk.core.text import printable


@dataclass
class Deadline:
    """`reached` says whether a solver was told that its time is up."""

    seconds: float = math.inf
    shows_progress: bool = False
    seconds_between_lines: float = 3.0
    reached: bool = False
    started: float = field(default_factory=time.perf_counter)
    last_line: float = 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def limited(seconds: float | None, shows_progress: bool = False) -> Iterator[Deadline]:
    """Give the solvers inside this `seconds`, or all the time that they need if it is None."""
    deadline = Deadline(math.inf if seconds is None else seconds, shows_progress)
    token = _current.set(deadline)
    try:
        yield deadline
    finally:
        _current.reset(token)


def seconds_left() -> float:
    """The time until the limit, for a library that keeps its own clock. It is 0 after the limit, and inf with none."""
    deadline = _current.get()
    if deadline is None:
        return math.inf
    left = deadline.seconds - deadline.elapsed
    deadline.reached |= left <= 0
    return max(left, 0.0)


def out_of_time() -> bool:
    return seconds_left() == 0


def progress(text: str) -> None:
    """Say what the solver is doing. A quick run stays silent, and a long one prints a line every few seconds."""
    deadline = _current.get()
    if deadline and deadline.shows_progress and deadline.elapsed >= deadline.last_line + deadline.seconds_between_lines:
        deadline.last_line = deadline.elapsed
        print(f"{deadline.elapsed:4.0f} s  {printable(text)}", file=sys.stderr, flush=True)
