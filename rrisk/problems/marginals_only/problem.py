"""Bounds on VaR and ES of a sum when nothing is known about the dependence."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from rrisk.core.checks import confidence_level, count, measure_name, number, numbers, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.conversions import ReferenceLike, as_marginals
from rrisk.distributions.marginals import Empirical, Marginal, require_finite_means
from rrisk.distributions.sample import Sample
from rrisk.tables.keys import TableKeys
from rrisk.tables.names import listed
from rrisk.tables.scenarios import Losses, read_scenarios
from rrisk.tables.table import Frame


class TableMarginals(dict[str, Marginal]):
    """Marginals by name, with the `notes`, `warnings` and `origin` of the table that some of them come from.

    `tail` is the top share of each law that its column holds. NaN marks a cell without a value.
    """

    def __init__(self, table: Sample | Losses, tail: float = 1.0) -> None:
        self.table = table
        self.tail = tail
        self.origin = table.origin
        self.notes = table.notes
        self.warnings = table.warnings
        super().__init__(self._columns(slice(None)))
        self._own = dict(self)
        self._remark_on_gaps()

    def on_rows(self, rows: slice) -> dict[str, Marginal]:
        """The same marginals, as they would be had the table only these rows."""
        parts = {id(self._own[name]): law for name, law in self._columns(rows).items()}
        return {name: parts.get(id(law), law) for name, law in self.items()}

    def refilled(self, laws: dict[str, Marginal]) -> Self:
        """The same table with other names, or with further laws."""
        other = dict.__new__(type(self))
        vars(other).update(vars(self))
        other.update(laws)
        return other

    def _columns(self, rows: slice) -> dict[str, Marginal]:
        laws: dict[str, Marginal] = {}
        for name, column in zip(self.table.names, self.table.values[rows].T, strict=True):
            filled = ~np.isnan(column)
            if not filled.any():
                raise InputError(f"Column {name} has no values. Leave it out of data.columns.")
            weights = None if self.table.weights is None else self.table.weights[rows][filled]
            laws[name] = Empirical(column[filled], weights, self.tail)
        return laws

    def _remark_on_gaps(self) -> None:
        names = self.table.names
        filled = ~np.isnan(self.table.values)
        if filled.all():
            return
        lengths = [f"{name} {size:,}" for name, size in zip(names, filled.sum(axis=0), strict=True)]
        self.notes += (f"Each column is a sample of its own length: {listed(lengths)}.",)
        resumes = (filled[1:] & ~filled[:-1]).sum(axis=0)
        if broken := [name for name, has_gap in zip(names, resumes, strict=True) if has_gap]:
            self.warnings += (
                f"Missing cells among the values of {listed(broken)} were passed over. If they mean no loss, write 0. "
                "If not, close the gaps.",
            )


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
            measure=tuple(measure_name(name, ("var", "es")) for name in measures),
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
