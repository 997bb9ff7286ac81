"""Where a sample's scenarios came from, and how that reaches the result of any family."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result import Result, Tables


@dataclass(frozen=True, eq=False)
class Origin:
    """How a table became scenarios.

    `mapping` holds the `data` keys that were used or implied, as JSON values. `identifiers` has a row for each
    scenario, with the user's own labels, such as the year. `drawn` says that the scenarios are independent, equally
    likely draws, so that every figure has a Monte Carlo error.
    """

    mapping: Mapping[str, Any] = field(default_factory=dict)
    identifiers: pd.DataFrame | None = field(default=None, repr=False)
    drawn: bool = False

    def stderr(self, integrand: Array) -> float | None:
        """The Monte Carlo error of the mean of one value for each scenario, or None unless they were drawn."""
        if not self.drawn or len(integrand) < 2:
            return None
        return float(np.std(integrand, ddof=1)) / math.sqrt(len(integrand))

    def identified(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with the identifiers of its `source_row` as last columns, if it has that column."""
        if self.identifiers is None or "source_row" not in table:
            return table
        labels = self.identifiers.take(table["source_row"].to_numpy()).set_axis(table.index)
        names = [f"source_{name}" if name in table else name for name in labels]
        return pd.concat([table, labels.set_axis(names, axis=1)], axis=1)


def with_origin(result: Result, problem: object) -> Result:
    """The result with what the problem's table brings: its notes, warnings, mapping and identifiers.

    The table is the first field of the problem that has an `origin`, such as a `Sample`.
    """
    values = [getattr(problem, entry.name, None) for entry in fields(problem)] if is_dataclass(problem) else []
    sample = next((value for value in values if isinstance(getattr(value, "origin", None), Origin)), None)
    if sample is None or "data" in result.details:
        return result
    origin: Origin = sample.origin
    tables = result.tables
    if origin.identifiers is not None:
        tables = Tables({name: partial(_identified_chunks, origin, result.tables, name) for name in tables})
    unsaid = [note for note in getattr(sample, "notes", ()) if note not in result.notes]
    return replace(
        result,
        notes=(*unsaid, *result.notes),
        warnings=(*getattr(sample, "warnings", ()), *result.warnings),
        details={**result.details, "data": dict(origin.mapping)} if origin.mapping else result.details,
        tables=tables,
    )


def _identified_chunks(origin: Origin, tables: Tables, name: str) -> Iterator[pd.DataFrame]:
    return map(origin.identified, tables.chunks(name))
