"""Compile a loop with Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """As `numba.njit`, with or without options. The machine code is kept on disk, if there is a folder to write to.

    The loop lets other threads run, so that a signal to stop is heard.
    """
    if function is None:
        return partial(compiled, **options)
    try:
        return numba.njit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # A read-only install, run by a user with no home.
        return numba.njit(function, nogil=True, **options)
