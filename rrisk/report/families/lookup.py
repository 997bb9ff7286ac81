"""Finds the functions that show a family, built in or registered."""

from importlib import import_module
from typing import Any

from rrisk.core.families import BUILT_IN, part


def presentation(family: str, role: str) -> Any:
    """A built-in family's function of this name, or what a user's `Family` gives for it, or None."""
    if family in BUILT_IN:
        return getattr(import_module(f"{__package__}.{family}"), role, None)
    return part(family, role)
