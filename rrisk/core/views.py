"""The functions of higher layers that a `Result` offers as methods. `rrisk.built_in` puts them here."""

from collections.abc import Callable
from typing import Any

VIEWS: dict[str, Callable[..., Any]] = {}
