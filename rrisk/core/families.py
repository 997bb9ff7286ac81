"""The problem families, and the naming rule by which each layer finds its part of one."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from rrisk.core.checks import choice

FAMILIES = ("aggregation", "marginals_only", "shift", "martingale", "quotes", "sharing", "cva")
_FILES = {"exact": "exact.solver", "neural": "training", "report": "plots", "cli.problems": "config"}


def has_part(layer: str, family: str) -> bool:
    return family in FAMILIES and find_spec(f"rrisk.problems.{family}.{_FILES[layer]}") is not None


def part(layer: str, family: str) -> ModuleType:
    """Only listed names pass, since a name may come from a stored run."""
    return import_module(f"rrisk.problems.{choice('problem', family, FAMILIES)}.{_FILES[layer]}")
