"""A user's function, named in a config."""

from importlib import import_module
from typing import Any

from rrisk.core.errors import InputError


def imported(function: Any) -> Any:
    """The object that the text MODULE.FUNCTION names. Anything but text is passed through."""
    if not isinstance(function, str):
        return function
    module, _, name = function.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {function!r}: {error}. Write MODULE.FUNCTION, and give its folder with --config-dir."
        ) from None
