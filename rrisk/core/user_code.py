"""A user's own code: importing it by name, and telling it from rrisk's."""

import math
from importlib import import_module
from inspect import isfunction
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


def depth(instance: object, member: str) -> float:
    """How far up the classes of `instance` the member is defined: 0 in its own class, and -1 if it was patched in."""
    if member in getattr(instance, "__dict__", ()):
        return -1
    for position, cls in enumerate(type(instance).__mro__):
        if member in vars(cls):
            return -1 if _in_package(cls.__module__) and _is_foreign(vars(cls)[member]) else position
    return math.inf


def describes(instance: object, member: str, *functions: str) -> bool:
    """Whether `member` was written with the present `functions` in view, and not for a parent's that they replace."""
    return depth(instance, member) <= min(depth(instance, function) for function in functions)


def overrides(instance: object, *members: str) -> bool:
    """Whether any of these members of `instance` is the user's code, by a subclass or by a patch."""
    classes = type(instance).__mro__
    depths = [found for member in members if (found := depth(instance, member)) < math.inf]
    return any(found < 0 or not _in_package(classes[int(found)].__module__) for found in depths)


def is_builtin(instance: object) -> bool:
    """Whether `instance` is of one of rrisk's own classes, with none of its methods replaced."""
    cls = type(instance)
    methods = [name for name in dir(cls) if name == "__call__" or not name.startswith("__")]
    methods = [name for name in methods if callable(getattr(cls, name, None))]
    return _in_package(cls.__module__) and not overrides(instance, *methods)


def _in_package(module: str) -> bool:
    return module.partition(".")[0] == "rrisk"


def _is_foreign(member: object) -> bool:
    return isfunction(member) and not _in_package(member.__globals__.get("__name__", ""))
