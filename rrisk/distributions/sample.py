"""A joint sample, with scenarios in rows and risks in columns, and how other inputs are matched to it.

Wherever two inputs both carry labels, they are matched by label, and refused if the labels differ. An input without
labels is taken by position.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables.keys import TableKeys
from rrisk.tables.origin import Origin
from rrisk.tables.scenarios import Losses, read_scenarios
from rrisk.tables.table import Frame


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Sample:
    """Scenarios from an array or a DataFrame, with optional weights of any positive total.

    For a DataFrame, `names` picks the columns and `weights` may name one. It gets the refusals and warnings of a
    file; `read_sample` takes the keys that settle them. An array is taken as it is. Weights in a Series are matched to
    the rows by their index.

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
            weights = by_label(weights, values.index, "weights")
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


TableLike: TypeAlias = Sample | pd.DataFrame | pd.Series | ArrayLike
Checked = TypeVar("Checked")


def sample_of(found: Losses) -> Sample:
    return Sample(found.values, found.weights, found.names, found.notes, warnings=found.warnings, origin=found.origin)


def as_sample(data: TableLike) -> Sample:
    return data if isinstance(data, Sample) else Sample(data)


def labels_of(given: object) -> pd.Index | None:
    """The index of a Series or a DataFrame. Nothing else has labels."""
    return given.index if isinstance(given, pd.Series | pd.DataFrame) else None


def by_label(given: Any, labels: pd.Index | Sequence[str] | None, what: str) -> Any:
    """A Series, or both axes of a square DataFrame, in the order of `labels`. Anything else is returned as it is.

    `labels` is an index, or the names of risks. Beside names, the index 0, 1, 2, ... counts as no labels.

    >>> by_label(pd.Series({"b": 2, "a": 1}), ["a", "b"], "weights").tolist()
    [1, 2]
    """
    if labels is None or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if not isinstance(labels, pd.Index) and _unnamed(labels) and set(map(str, given.index)) != set(labels):
        return given
    axes = range(2 if given.ndim == 2 and len(given) == given.shape[1] else 1)
    for axis in axes:
        own = given.axes[axis]
        if not isinstance(labels, pd.Index):
            is_unlabelled = own.equals(pd.RangeIndex(len(labels))) and set(map(str, own)) != set(labels)
            own = pd.Index(labels) if is_unlabelled else own.map(str)
        if not own.equals(pd.Index(labels)):
            given = given.take(_positions(own, pd.Index(labels), what), axis=axis)
    return given


def _positions(own: pd.Index, wanted: pd.Index, what: str) -> np.ndarray:
    if not own.is_unique or not wanted.is_unique:
        fault = "some occur twice"
    elif len(missing := wanted[~wanted.to_flat_index().isin(own.to_flat_index())]):
        fault = f"{missing.tolist()[0]!r} is missing"
    elif len(own) > len(wanted):
        fault = f"there are {len(own):,} for {len(wanted):,}"
    else:
        return own.get_indexer(wanted)
    raise InputError(
        f"The labels of the {what} do not match: {fault}. Give both the same labels, or pass .to_numpy() to match "
        "by position."
    )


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


def named_rivals(
    given: Mapping[str, Any] | Sequence[Any],
    check: Callable[[Any], Checked],
    describe: Callable[[Any], str | None] = lambda rival: None,
) -> dict[str, Checked]:
    """Each rival after `check`, by name. Those in a list are named by `describe`, or else numbered."""
    if not isinstance(given, Mapping | list | tuple):
        raise InputError("Give the rivals as a list, or as a mapping by name, such as {'vendor': table}.")
    entries = given.items() if isinstance(given, Mapping) else [(describe(rival), rival) for rival in given]
    found: dict[str, Checked] = {}
    for place, (name, rival) in enumerate(entries, 1):
        label = f"rival {place}" if name is None else str(name)
        if label in found:
            label = f"{label} ({place})"
        try:
            found[label] = check(rival)
        except InputError as error:
            raise InputError(f"The rival {label!r} cannot be used. {error}") from None
    return found


def rival_sample(table: Any, risks: Sequence[str]) -> Sample:
    """The table's rows of positive weight, with its columns in the order of `risks`."""
    if isinstance(table, str):
        raise InputError("Read a file with rrisk.read_sample, and give the sample.")
    sample = as_sample(table)
    rows = np.flatnonzero(sample.weights)
    values = sample.values[:, matching_columns(sample.names, risks)][rows]
    return Sample(values, sample.weights[rows], risks, warnings=sample.warnings)


def matching_columns(names: Sequence[str], risks: Sequence[str]) -> list[int]:
    """By name. The columns of a plain array have none, and are taken as they stand."""
    if set(risks) <= set(names):
        return [names.index(risk) for risk in risks]
    if len(names) == len(risks) and (_unnamed(names) or _unnamed(risks)):
        return list(range(len(risks)))
    raise InputError(f"It has the columns {', '.join(names)}. Give it those of the reference: {', '.join(risks)}.")


def _unnamed(names: Sequence[str]) -> bool:
    return [str(name).upper() for name in names] == [f"X{place + 1}" for place in range(len(names))]
