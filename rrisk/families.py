"""The problem families, and the naming rule by which each layer finds its part of one."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from rrisk.checks import choice

FAMILIES = ("aggregation", "marginals_only", "shift", "martingale", "quotes", "sharing", "cva")


def has_part(layer: str, family: str) -> bool:
    """Whether `rrisk.<layer>.<family>` exists."""
    return family in FAMILIES and find_spec(f"rrisk.{layer}.{family}") is not None


def part(layer: str, family: str) -> ModuleType:
    """Import `rrisk.<layer>.<family>`. Only listed names pass, since a name may come from a stored run."""
    return import_module(f"rrisk.{layer}.{choice('problem', family, FAMILIES)}")
