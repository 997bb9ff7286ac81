"""The columns of a table as marginals. They may differ in length."""

from typing import Self

import numpy as np

from rrisk.core.errors import InputError
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.distributions.sample import Sample
from rrisk.tables.scenarios import Losses
from rrisk.tables.sources import listed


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
