"""A joint sample: scenarios in rows, risks in columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables.keys import TableKeys
from rrisk.tables.origin import Origin
from rrisk.tables.scenarios import Losses, read_scenarios
from rrisk.tables.sources import Frame


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Sample:
    """Scenarios from an array or a DataFrame, with optional weights of any positive total.

    For a DataFrame, `names` picks the columns and `weights` may name one. It gets the refusals and warnings of a
    file; `read_sample` takes the keys that settle them. An array is taken as it is.

    `values` is a read-only float64 copy with shape (scenarios, risks), and `weights` sums to 1. Rows of weight zero
    stay, so row numbers match the input. `notes` says what was used and left out, `warnings` what is doubtful, and
    `origin` how the table was mapped and what its scenarios are called. All three reach the result.

    >>> Sample(pd.DataFrame({"Year": [2023, 2024], "Fire": [3.0, 8.0], "Flood": [1.0, 2.0]}))
    Sample(2 scenarios of Fire, Flood)
    """

    values: Array
    weights: Array
    names: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    origin: Origin

    def __init__(
        self,
        values: ArrayLike | pd.DataFrame | pd.Series,
        weights: ArrayLike | str | None = None,
        names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        *,
        warnings: Sequence[str] = (),
        origin: Origin | None = None,
    ) -> None:
        keys = TableKeys()
        if isinstance(values, pd.Series):
            if isinstance(values.index, pd.MultiIndex) or not values.index.is_unique:
                keys = TableKeys(scenario=False)  # A Series that was stacked or joined is a pooled sample.
            names = list(names or ["X1" if values.name is None else str(values.name)])
            values = values.to_frame(names[0])
        if isinstance(values, pd.DataFrame):
            column = weights if isinstance(weights, str) else None
            found = read_scenarios(Frame(values), replace(keys, columns=names, weights=column))
            if column is not None or weights is None:
                weights = found.weights
            values = found.values
            names = found.names
            notes = (*notes, *found.notes)
            warnings = (*warnings, *found.warnings)
            origin = origin or found.origin
        table = _table(values)
        labels = tuple(map(str, names)) if names is not None else tuple(f"X{i + 1}" for i in range(table.shape[1]))
        if len(labels) != table.shape[1] or len(set(labels)) != len(labels):
            raise InputError(f"Give {table.shape[1]} different names, one for each column, not {list(labels)}.")
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[0]
            raise InputError(
                f"Row {row} (counting from 0) of column {labels[column]!r} is {table[row, column]}. "
                "Fill in the value or drop the row."
            )
        shares = probabilities(weights, len(table))
        table.flags.writeable = shares.flags.writeable = False
        fields = {"values": table, "weights": shares, "names": labels, "notes": tuple(notes)}
        for name, value in (fields | {"warnings": tuple(warnings), "origin": origin or Origin()}).items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Sample({len(self):,} scenarios of {', '.join(self.names)})"

    @property
    def dimension(self) -> int:
        return self.values.shape[1]


def sample_of(found: Losses) -> Sample:
    return Sample(found.values, found.weights, found.names, found.notes, warnings=found.warnings, origin=found.origin)


def as_sample(data: Sample | ArrayLike | pd.DataFrame | pd.Series) -> Sample:
    return data if isinstance(data, Sample) else Sample(data)


def probabilities(weights: Any, size: int) -> Array:
    """Weights scaled to sum to 1 in float64; equal ones if there are none."""
    if weights is None:
        return np.full(size, 1 / size)
    try:
        found = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The weights must be numbers, or for a DataFrame the name of a column.") from None
    if found.shape != (size,):
        raise InputError(f"The weights have shape {found.shape}. Give one for each of the {size} rows.")
    if (bad := np.flatnonzero(~(np.isfinite(found) & (found >= 0)))).size:
        raise InputError(f"The weight of row {bad[0]} (counting from 0) is {found[bad[0]]}. Give weights of 0 or more.")
    if not found.any():
        raise InputError("All weights are zero. Give at least one row a positive weight.")
    found /= found.max()
    return found / found.sum()


def _table(values: Any) -> Array:
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        table = np.array(values, dtype=float, order="F")  # Solvers work a column at a time.
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read this {type(values).__name__} as a table of numbers. Give an array or a DataFrame with a row "
            "for each scenario and a column for each risk, or read a file with rrisk.read_sample."
        ) from None
    if table.ndim not in (1, 2) or table.size == 0:
        raise InputError(f"The sample has shape {table.shape}. Give a row for each scenario, a column for each risk.")
    return table.reshape(len(table), -1)
