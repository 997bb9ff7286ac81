"""The registry of problem families: the built-in ones, and those that users add."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from rrisk.core.errors import InputError

if TYPE_CHECKING:
    from rrisk.core.problem import Problem
    from rrisk.core.result import Result

BUILT_IN: list[str] = []
_FAMILIES: dict[str, Family] = {}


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
        """The module's settings, by solver."""
        return getattr(self.module, "presets", None)


@dataclass(frozen=True, kw_only=True)
class BuiltInFamily(Family):
    """A family with parts that are not offered to users yet. Each part is an `ImportPath`.

    Attributes:
        train: `train(problem, settings, session)` runs a fit of `module` for each setting and side.
        drawback: `drawback(problem)` says why learning does better than `exact`, or returns None.
        paper: `paper(problem, seed)` runs a published recipe that is no training.
        explain: `explain(result)` returns the report's question and sections.
    """

    train: Any = None
    drawback: Any = None
    paper: Any = None
    explain: Any = None


class ImportPath(str):
    """A part given as "module:name", and imported on first use: an exact solve should not wait for Lightning."""


def register(family: Family) -> None:
    """Make a family of your own known to `solve`, the command line and the report. A second call replaces the first."""
    if not isinstance(family, Family):
        raise InputError(f"register() takes a rrisk.Family, not a {type(family).__name__}.")
    if family.name in BUILT_IN:
        raise InputError(f"{family.name!r} is a built-in family. Give yours another name.")
    if family.module is None and family.exact is None:
        raise InputError(f"The family {family.name!r} has no solver. Give it a module, or an exact function.")
    if isinstance(family, BuiltInFamily):
        BUILT_IN.append(family.name)
    _FAMILIES[family.name] = family


def require_family(name: str) -> None:
    if name not in _FAMILIES:
        raise InputError(
            f"There is no problem family {name!r}. Choose from: {', '.join(_FAMILIES)}. Your own must call "
            "rrisk.register; on the command line, list its module under `imports` in its config."
        )


def has_part(family: str, role: str) -> bool:
    """Asking imports nothing."""
    return getattr(_FAMILIES.get(family), role, None) is not None


def part(family: str, role: str) -> Any:
    """One part of a family, or None. The name may come from a stored run, so it never decides what is imported."""
    found = getattr(_FAMILIES.get(family), role, None)
    return resolve_name(found) if isinstance(found, ImportPath) else found
