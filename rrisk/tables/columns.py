"""Which columns of a table hold amounts, and which hold labels. Files and DataFrames follow the same rules."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables import names as names_of
from rrisk.tables.keys import KeysNeeded, TableKeys, advice
from rrisk.tables.names import is_named, is_total_name, listed, words
from rrisk.tables.table import Table

CHOOSE = "name the risks with 'data.columns=[...]' (in Python, names=[...])"
_KINDS = {"date": "dates", "text": "text", "empty": "empty", "index": "the index"}
_NUMBERING = (
    names_of.ID,
    names_of.COUNTER,
    names_of.SCENARIO,
    names_of.PERIOD,
    names_of.MAYBE_SCENARIO,
    names_of.EVENT,
)


@dataclass
class Reading:
    """A table on its way to scenarios, with what has been found out and said so far.

    `roles` says what each column with a special part is taken for, and `skipped` why each unused one is no risk.
    `labels` are the unused columns that may identify a row. `seed` is set once years are drawn.
    """

    table: Table
    keys: TableKeys
    roles: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    suggested: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None

    def suggest(self, **keys: Any) -> str:
        """`advice` for a warning, noted as the likelier reading."""
        self.suggested.update(keys)
        return advice(**keys)

    def keep(self, rows: np.ndarray) -> None:
        """Go on with only the rows marked True."""
        if not rows.all():
            self.table = self.table.take(np.flatnonzero(rows))


def amount_columns(reading: Reading) -> list[str]:
    """The columns that the user named, or else all that hold amounts. The others go into `labels` and `skipped`."""
    table = reading.table
    chosen = reading.keys.columns
    free = [name for name in table.columns if name not in reading.roles and name not in reading.skipped]
    reasons: dict[str, str] = {}
    by_values: dict[str, str] = {}
    for name in free:
        if chosen is not None and name in chosen:
            continue
        position = table.columns.index(name)
        if table.kind(name) != "number":
            reasons[name] = _KINDS[table.kind(name)]
            continue
        try:
            values = table.numbers(name, allow_missing=True)
        except InputError as error:
            if chosen is None and not _has_mixed_labels(table, name):
                raise InputError(f"{error} If the column is not a risk, {CHOOSE}.") from None
            reasons[name] = "labels"
            continue
        if np.isnan(values).any():
            values = values[~np.isnan(values)]
        is_index = is_named(name, names_of.UNNAMED) and position == len(reasons)
        if reason := _label_by_name("index" if is_index else name, values):
            reasons[name] = reason
        elif reason := _label_by_values(values, first=position == 0):
            by_values[name] = reason
    if len(reasons) + len(by_values) < len(free):  # With nothing else in the table, 1, 2, 3, ... are the losses.
        reasons.update(by_values)
    reading.labels = [name for name in free if reasons.get(name, "empty") != "empty"]
    if chosen is not None:
        return list(chosen)
    reading.skipped.update(reasons)
    if len(reasons) == len(free):
        found = listed([f"{name} ({reason})" for name, reason in (reading.skipped | reading.roles).items()])
        raise InputError(f"{table.source} has no column of losses, only {found}. Check it, or {CHOOSE}.")
    return [name for name in free if name not in reasons]


def nonnegative(table: Table, name: str, what: str) -> Array:
    """A column of weights, rates or the like."""
    found = table.numbers(name)
    if (negative := np.flatnonzero(found < 0)).size:
        row = int(negative[0])
        raise InputError(f"The {what} in {table.where(row)} is {found[row]:g}. Give {what}s of 0 or more.")
    return found


def numbers_or_none(table: Table, name: str) -> Array | None:
    """A column's numbers without its gaps, or None if it holds anything else."""
    try:
        values = table.numbers(name, allow_missing=True) if table.kind(name) == "number" else None
    except InputError:
        return None
    return None if values is None else values[~np.isnan(values)]


def is_whole(values: Array) -> bool:
    return all((part == np.round(part)).all() for part in (values[:100], values))


def are_dates(values: np.ndarray) -> bool:
    """Whether whole numbers read like 20240325 or 202403."""
    days = values if values.min() > 1e6 else values * 100 + 1
    if days.min() < 19000101 or days.max() > 21001231:
        return False
    month = days // 100 % 100
    day = days % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def refuse_unclear(reading: Reading, names: Collection[str], values: Array) -> None:
    """Stop at a column that may or may not be a risk, since either guess could change the answer."""
    if len(names) == 1:
        return
    table = reading.table
    for name, column in zip(names, values.T, strict=True):
        if is_total_name(name):
            doubts = "".join(f" {note}" for note in table.notes if "data.decimal" in note)
            raise InputError(
                f"Column {name} of {table.source} is named like a total, but is not the sum of the other columns. "
                f"So that nothing counts twice, {CHOOSE}.{doubts}"
            )
        sums_to_one = 0 <= column.min() <= column.max() < 1 and abs(column.sum() - 1) < 2e-3
        may_be = sums_to_one or (is_named(name, names_of.MAYBE_WEIGHT) and column.min() >= 0)
        if is_named(name, names_of.WEIGHT) or (reading.keys.weights is None and may_be):
            rates = "" if sums_to_one else f" If it says how often each row occurs in a year, {advice(rates=name)}."
            raise KeysNeeded(
                f"Column {name} of {table.source} looks like the rows' weights. If it is, give {advice(weights=name)}."
                f"{rates} Otherwise {CHOOSE}.",
                _likelier_part(reading, name, sums_to_one),
            )


def _likelier_part(reading: Reading, name: str, sums_to_one: bool) -> dict[str, str] | None:
    """Chances of events that do not add up to 1 are yearly ones."""
    keys = reading.keys
    if keys.weights is not None or keys.rates:
        return None
    are_events = bool(names_of.named(names_of.EVENT, reading.labels)) and keys.scenario is None
    return {"rates" if are_events and not sums_to_one and keys.rates is None else "weights": name}


def _has_mixed_labels(table: Table, name: str) -> bool:
    """Whether a column of numbers and text, such as 17, 18, 18b, would be labels without the text."""
    cells = pd.Series(table.text(name)[:1000])
    values = pd.to_numeric(cells[cells.str.fullmatch(r"[^a-zA-Z]+")], errors="coerce").to_numpy(dtype=float)
    is_id = is_named(name, names_of.ID) and not cells.str.contains(r"\d[.,]\d").any()
    return bool(is_id or _label_by_name(name, values))


def _label_by_name(name: str, values: Array) -> str | None:
    if is_named(name, names_of.DATE) and not words(name).endswith("to date"):
        return "dates"
    if is_named(name, names_of.TIME_IN_YEAR) and ((values >= 0) & (values <= 367)).all() and not is_whole(values):
        return "times within the year"
    if not is_whole(values):
        return None
    if is_named(name, names_of.YEAR) and ((values >= 1800) & (values <= 2300)).all():
        return "years"
    if is_named(name, *_NUMBERING) and (values >= 0).all():
        return "row numbers or labels"
    return None


def _label_by_values(values: Array, first: bool) -> str | None:
    # A short run of whole numbers may be chance, the more so away from the first column.
    if len(values) < (5 if first else 20) or not is_whole(values):
        return None
    low, high = values.min(), values.max()
    if 1900 <= low < high <= 2100 and is_monotone(values):
        return "years"
    if (low in (0, 1) or len(values) >= 20) and high - low == len(values) - 1 == len(np.unique(values)) - 1:
        return "row numbers"
    return "dates" if low < high and are_dates(values) else None


def is_monotone(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())
