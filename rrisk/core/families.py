"""The registry of problem families: the built-in ones, and those that users add."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rrisk.core.errors import InputError

if TYPE_CHECKING:
    from rrisk.core.problem import Problem
    from rrisk.core.result import Result

BUILT_IN = ("aggregation", "marginals_only", "shift", "martingale", "quotes", "sharing", "cva")
_NOTHING_TO_LEARN = ("marginals_only", "quotes")
# The file and the name under which a built-in family keeps each part. They are imported on first use.
_PLACES = {
    "build": ("config", "build"),
    "exact": ("exact.solver", "solve"),
    "obstacle": ("exact.solver", "obstacle"),
    "drawback": ("exact.solver", "drawback"),
    "paper": ("exact.solver", "solve_paper"),
    "train": ("training", "solve"),
    "presets": ("training", "PRESETS"),
    "plots": ("plots", "plots"),
    "summary_tables": ("plots", "summary_tables"),
    "explain": ("explanation", "explain"),
}
_REGISTERED: dict[str, Family] = {}


@dataclass(frozen=True)
class Family:
    """A kind of problem, and the parts that solve and show it. Give at least one of `module` and `exact`.

    Attributes:
        name: The `family` of its problems, and `problem.name` in its config.
        build: Makes the problem from the Hydra config. Only the command line needs it.
        module: A subclass of `rrisk.modules.RiskModule`, for `solver=neural`.
        exact: `exact(problem, seed)` returns a `Result` with no training.
        obstacle: `obstacle(problem)` says why `exact` does not apply, or returns None if it does.
        plots: `plots(result)` returns the report's `Plot`s. It sees only the result, so it works on a stored run.
        summary_tables: `summary_tables(result)` returns further small DataFrames to print, by title.
        question: The question in plain words, with which the report opens.
    """

    name: str
    _: KW_ONLY
    build: Callable[[Any], Problem] | None = None
    module: type | None = None
    exact: Callable[[Any, int], Result] | None = None
    obstacle: Callable[[Any], str | None] | None = None
    plots: Callable[[Result], Any] | None = None
    summary_tables: Callable[[Result], Any] | None = None
    question: str | None = None

    @property
    def presets(self) -> Any:
        return getattr(self.module, "presets", None)


def register(family: Family) -> None:
    """Make a family of your own known to `solve`, the command line and the report. A second call replaces the first."""
    if not isinstance(family, Family):
        raise InputError(f"register() takes a rrisk.Family, not a {type(family).__name__}.")
    if family.name in BUILT_IN:
        raise InputError(f"{family.name!r} is a built-in family. Give yours another name.")
    if family.module is None and family.exact is None:
        raise InputError(f"The family {family.name!r} has no solver. Give it a module, or an exact function.")
    _REGISTERED[family.name] = family


def require_family(name: str) -> None:
    if name not in (*BUILT_IN, *_REGISTERED):
        raise InputError(
            f"There is no problem family {name!r}. Choose from: {', '.join([*BUILT_IN, *_REGISTERED])}. Your own must "
            "call rrisk.register; on the command line, list its module under `imports` in its config."
        )


def learns(family: str) -> bool:
    """Whether the family has a learned solver. Asking imports nothing."""
    return family not in _NOTHING_TO_LEARN if family in BUILT_IN else part(family, "module") is not None


def part(family: str, role: str) -> Any:
    """One part of a family, or None. The name may come from a stored run, so it never decides what is imported."""
    if family not in BUILT_IN:
        return getattr(_REGISTERED.get(family), role, None)
    file, name = _PLACES[role]
    try:
        module = import_module(f"rrisk.problems.{family}.{file}")
    except ModuleNotFoundError:
        if file != "exact.solver":
            raise
        module = import_module(f"rrisk.problems.{family}.exact")
    return getattr(module, name, None)


def load_networks(family: str) -> None:
    """Make the kinds of network that a built-in family stores known. A user's are known once they are defined."""
    if family in BUILT_IN:
        import_module(f"rrisk.problems.{family}.networks")
