"""The row filter `data.where`, for any kind of table."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import yaml

from rrisk.core.errors import InputError
from rrisk.tables.sources import Source, listed

AnySource = TypeVar("AnySource", bound=Source)


def conditions(where: Mapping[str, Any] | str | None) -> Mapping[str, Any] | None:
    """`data.where` as a mapping. It arrives as text if a column's name has marks that Hydra's grammar reserves."""
    found = where
    if isinstance(where, str):
        with suppress(yaml.YAMLError):
            found = yaml.load(where, yaml.BaseLoader)  # Builds only text, so that NO stays Norway.
    if found is not None and not isinstance(found, Mapping):
        raise InputError(f"data.where is {where!r}. Give columns and values, as in 'data.where={{Region: North}}'.")
    return found


def select_rows(table: AnySource, where: Mapping[str, Any] | str | None) -> AnySource:
    """The rows in which each named column has the given value, or one of a list of values.

    Text matches in any case, and numbers and dates in any spelling. The table gains a note, and its rows keep their
    places in messages.
    """
    where = conditions(where)
    if not where:
        return table
    keep = np.ones(len(table), dtype=bool)
    met: list[str] = []
    for name, wanted in where.items():
        column = table.require(str(name))
        values = list(wanted) if isinstance(wanted, list | tuple | set | np.ndarray | range) else [wanted]
        labels, codes = table.labels(column)
        if not values:
            raise InputError(f"data.where gives no value for {column}. Give one, or a list.")
        matching = np.zeros(len(labels), dtype=bool)
        for value in values:
            found = _matching(table, column, labels, codes, value)
            if not found[codes[keep]].any():
                present = [str(label) for label in labels[np.unique(codes[keep])][:10_000]]
                among = f" where {' and '.join(met)}" if met else ""
                raise InputError(
                    f"No row of {table.source}{among} has {column} = {value} (data.where). "
                    f"Choose from: {listed(present, 20)}."
                )
            matching |= found
        keep &= matching[codes]
        met.append(f"{column} is {' or '.join(map(str, values))}")
    kept = table.take(np.flatnonzero(keep))
    kept.notes += (f"Kept {len(kept):,} of {len(table):,} rows of {table.source}, where {' and '.join(met)}.",)
    return kept


def _matching(table: Source, column: str, labels: np.ndarray, codes: np.ndarray, value: Any) -> np.ndarray:
    """Which of a column's distinct labels mean `value`."""
    text = "" if value is None else str(value).strip()
    if labels.dtype.kind in "iuf":
        return labels == _number(text)
    spelled = np.array([str(label) for label in labels], dtype=object)
    if (exact := spelled == text).any() and table.kind(column) != "text":
        return exact
    found = np.array([label.casefold() == text.casefold() for label in spelled], dtype=bool)
    if found.any():
        return found
    try:
        if table.kind(column) == "date":
            found[codes[table.dates(column) == np.datetime64(text, "D")]] = True
        elif table.kind(column) == "number":
            found[codes[table.numbers([column], allow_missing=True)[:, 0] == _number(text)]] = True
    except InputError:
        raise
    except ValueError:
        pass  # The value is no date, so no row has it.
    return found


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
