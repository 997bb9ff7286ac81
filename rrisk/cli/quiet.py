"""Keeps the log lines and warnings of libraries out of the command's output."""

import logging
import site
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_LIBRARIES = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[1]),  # A library's warning often names its caller.
)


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
