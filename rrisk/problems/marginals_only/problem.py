"""Bounds on VaR and ES of a sum when nothing is known about the dependence."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, cast

import pandas as pd

from rrisk.core.checks import choice, confidence_level, count, number, numbers, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.conversions import ReferenceLike, as_marginals
from rrisk.distributions.joint import require_finite_means
from rrisk.distributions.marginals import Marginal
from rrisk.distributions.sample import Sample
from rrisk.problems.marginals_only.columns import TableMarginals
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import read_scenarios
from rrisk.tables.sources import Frame


@dataclass(frozen=True, eq=False)
class MarginalsOnly(Problem):
    """The extreme VaR or ES of X1 + ... + Xd over all joint laws with these marginals.

    `marginals` is a list of laws or samples, a mapping by name, a table whose columns are samples, or any reference
    model, of which the dependence is dropped. A DataFrame's columns may differ in length. `measure` is "var", "es" or a
    list of both, and `level` one level or a list. VaR is the lower quantile. Each marginal is cut into `points` cells;
    by default their number doubles until the cutting costs less than the share `tolerance` of the answer. Marginals
    with few atoms are solved exactly.

    Sources: Puccetti and Rüschendorf (2012) for the models; Blanchet, Lam, Liu and Wang (2020) for the VaR bound.

    >>> import rrisk
    >>> rrisk.solve(rrisk.MarginalsOnly([[1, 2, 3]] * 3, level=0.2)).points[0].value
    6.0
    """

    family: ClassVar[str] = "marginals_only"

    marginals: ReferenceLike | Mapping[str, Any] | Sequence[Any]
    _: KW_ONLY
    level: float | Sequence[float] = 0.95
    measure: str | Sequence[str] = "var"
    side: str = "worst"
    points: int | None = None
    tolerance: float = 1e-3
    notes: tuple[str, ...] = field(default=(), init=False)
    warnings: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        laws = _marginals(self.marginals)
        sources: list[TableMarginals | Marginal] = [
            *([laws] if isinstance(laws, TableMarginals) else []),
            *laws.values(),
        ]
        is_list = isinstance(self.measure, Sequence) and not isinstance(self.measure, str)
        measures = self.measure if is_list and self.measure else [self.measure]
        self._set(
            marginals=laws,
            level=tuple(map(confidence_level, numbers("level", self.level))),
            measure=tuple(choice("measure", str(name).lower(), ("var", "es")) for name in measures),
            points=None if self.points is None else count("points", self.points, at_least=2),
            tolerance=number("tolerance", self.tolerance, above=0),
            notes=tuple(dict.fromkeys(note for source in sources for note in source.notes)),
            warnings=tuple(dict.fromkeys(warning for source in sources for warning in source.warnings)),
        )
        if extreme := [level for level in self.levels if min(level, 1 - level) < 0.999e-6]:
            raise InputError(f"level is {extreme[0]!r}, where rounding spoils the bounds. Keep to 1e-6 to 0.999999.")
        if "es" in self.measure:
            require_finite_means(laws)
        _require_known(laws, min(self.levels), sides(self.side))

    @property
    def laws(self) -> dict[str, Marginal]:
        """The marginals by name."""
        return cast(dict[str, Marginal], self.marginals)

    @property
    def levels(self) -> tuple[float, ...]:
        return cast(tuple[float, ...], self.level)


def _marginals(given: ReferenceLike | Mapping[str, Any] | Sequence[Any]) -> dict[str, Marginal]:
    if isinstance(given, TableMarginals):
        return given.refilled(as_marginals(given))
    if isinstance(given, pd.DataFrame):
        return TableMarginals(read_scenarios(Frame(given), TableKeys(), ragged=True))
    return TableMarginals(given) if isinstance(given, Sample) else as_marginals(given)


def _require_known(marginals: Mapping[str, Any], level: float, asked: tuple[str, ...]) -> None:
    for name, law in marginals.items():
        if law.known_from > 0 and "best" in asked:
            raise InputError(f"Only the tail of {name!r} is known, and the best case needs the rest. Use side=worst.")
        if law.known_from >= level - 1e-12:
            raise InputError(f"{name!r} is known only above the level {law.known_from:g}. Ask for a higher level.")
