"""Which columns and rows of a table are losses. Files and DataFrames follow the same rules."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from rrisk.checks import Array
from rrisk.distributions.totals import is_total_name, total_columns, total_rows
from rrisk.errors import InputError

_ID = re.compile(r"(.* )?(id|uid|key|code|ref|no|nr|num|number|#)|(id|no|nr) .*|unnamed \d+|")
_COUNTER = re.compile(
    r"(scenario|scen|sim|simulation|path|trial|run|sample|draw|iteration|iter|row|line|obs|observation|index|idx|event"
    r"|case|record|seed|rank|period|step|quarter|month|week|day|hour|year|szenario|monat|mois|i|n|t)"
)
_DATE = re.compile(r"(.* )?(date|datum|dato|fecha|timestamp|datetime)|date .*|time|as of")
_YEAR = re.compile(r"(.* )?(year|yr|ay|uwy|jahr|année|annee|año|anno|år|jaar)|year .*|.*jahr")
_WEIGHT = re.compile(
    r"(.* )?(weights?|weighting|wt|wgt|probs?|probability|probabilities|likelihood|gewicht|poids|wahrscheinlichkeit)"
    r"( pct| percent)?"
)
_CHOOSE = "name the risks with data.columns=[...] (in Python, names=[...])"


@dataclass(frozen=True, eq=False)
class Losses:
    """Scenarios in rows and risks in columns. `notes` says what was used, and what was skipped and why."""

    values: Array
    names: tuple[str, ...]
    weights: Array | None
    notes: tuple[str, ...]


class Source(Protocol):
    """What the choice needs from a table."""

    source: str
    columns: tuple[str, ...]
    notes: tuple[str, ...]
    has_header: bool

    def __len__(self) -> int: ...
    def require(self, name: str) -> str: ...
    def kind(self, column: str) -> str: ...
    def numbers(self, columns: Sequence[str], allow_missing: bool = False) -> Array: ...
    def text(self, column: str) -> Any: ...
    def rows_matching(self, column: str, pattern: str) -> Any: ...
    def where(self, row: int) -> str: ...


def losses_from_frame(frame: pd.DataFrame, columns: Sequence[str] | None = None, weights: str | None = None) -> Losses:
    """The risks in a DataFrame. Every row is kept, so that row numbers match the input; totals rows get a warning."""
    return choose_losses(Frame(frame), columns, weights, drop_total_rows=False)


def choose_losses(
    table: Source, columns: Sequence[str] | None, weights: str | None, drop_total_rows: bool = True
) -> Losses:
    """The named columns, or else all that hold amounts and are not the sum of others."""
    if not len(table):
        raise InputError(f"{table.source} has no rows. Give a row for each scenario.")
    weights = None if weights is None else table.require(weights)
    skipped: dict[str, str] = {}
    names = _amounts(table, weights, skipped) if columns is None else _named(table, columns, weights)
    values = table.numbers(names)
    shares = None if weights is None else _weights(table, weights)
    remarks = []

    labels = [name for name in table.columns if name not in names and table.kind(name) in ("text", "date")]
    totals, doubtful = total_rows(values, lambda pattern: [table.rows_matching(name, pattern) for name in labels])
    if totals and drop_total_rows:
        remarks.append(f"Skipped {listed([table.where(row) for row in totals])}: the total of other rows.")
        values = np.delete(values, totals, axis=0)
        shares = None if shares is None else np.delete(shares, totals)
    elif totals or doubtful:
        row = table.where((totals or doubtful)[0])
        remarks.append(f"Warning: {row} equals the sum of other rows, and was used. Remove it if it is a total.")

    for total, parts in total_columns(values, names).items():
        if columns is None:
            skipped[total] = f"the sum of {listed(parts)}"
        else:
            remarks.append(f"Warning: {total} is the sum of {listed(parts)}, so using them all counts these twice.")
    kept = [name for name in names if name not in skipped]
    if len(kept) < len(names):
        values = values[:, [names.index(name) for name in kept]]
    if columns is None:
        _refuse_doubtful(table, kept, values, weights)
    elif weights is None:
        unused = [name for name in table.columns if name not in kept and _WEIGHT.fullmatch(words(name))]
        remarks += [f"Warning: rows count equally. To weight them by {name}, give data.weights." for name in unused]

    used = f"Used {len(values):,} row{'s' * (len(values) != 1)} of {table.source}, "
    used += f"column{'s' * (len(kept) != 1)} {listed(kept, 30)}{f', weighted by {weights}' if weights else ''}."
    left_out = [f"Skipped column {name}: {skipped[name]}." for name in table.columns if name in skipped]
    return Losses(values, tuple(kept), shares, (used, *left_out, *remarks, *table.notes))


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def words(name: str) -> str:
    """ "ClaimID" and "claim_id" as "claim id"."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _named(table: Source, columns: Sequence[str], weights: str | None) -> list[str]:
    names = [table.require(str(name)) for name in ([columns] if isinstance(columns, str) else columns)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"The columns asked for are [{listed(names)}]. Name at least one, and each only once.")
    if weights in names:
        raise InputError(f"{weights} is given as both the weights and a risk. Leave it out of the columns.")
    return names


def _amounts(table: Source, weights: str | None, skipped: dict[str, str]) -> list[str]:
    """The columns of amounts. Why each other one is not goes into `skipped`."""
    by_values = {}
    for position, name in enumerate(table.columns):
        kind = table.kind(name)
        if name == weights:
            continue
        if kind != "number":
            skipped[name] = {"date": "dates", "text": "text", "empty": "empty"}[kind]
            continue
        try:
            values = table.numbers([name], allow_missing=True)[:, 0]
        except InputError as error:
            if not any(pattern.fullmatch(words(name)) for pattern in (_ID, _COUNTER, _DATE, _YEAR)):
                raise InputError(f"{error} If the column is not a risk, {_CHOOSE}.") from None
            skipped[name] = "labels"
            continue
        values = values[~np.isnan(values)]
        if reason := _label_by_name(words(name), values):
            skipped[name] = reason
        elif reason := _label_by_values(values, first=position == 0):
            by_values[name] = reason
    names = [name for name in table.columns if name not in skipped and name != weights]
    if len(by_values) < len(names):  # With nothing else in the table, 1, 2, 3, ... are the losses.
        skipped.update(by_values)
    if not names:
        found = listed([f"{name} ({reason})" for name, reason in skipped.items()])
        raise InputError(f"{table.source} has no column of losses, only {found or 'weights'}. Check it, or {_CHOOSE}.")
    return [name for name in names if name not in skipped]


def _label_by_name(name: str, values: Array) -> str | None:
    if _DATE.fullmatch(name) and not name.endswith("to date"):
        return "dates"
    if (values != np.round(values)).any():
        return None
    if _YEAR.fullmatch(name) and ((values >= 1800) & (values <= 2300)).all():
        return "years"
    if (_ID.fullmatch(name) or _COUNTER.fullmatch(name)) and (values >= 0).all():
        return "row numbers or labels"
    return None


def _label_by_values(values: Array, first: bool) -> str | None:
    # A short run of whole numbers may be chance, the more so away from the first column.
    if len(values) < (5 if first else 20) or (values != np.round(values)).any():
        return None
    steps, low, high = np.diff(values), values.min(), values.max()
    ordered = low < high and ((steps >= 0).all() or (steps <= 0).all())
    if ordered and low >= 1900 and high <= 2100:
        return "years"
    if (low in (0, 1) or len(values) >= 20) and high - low == len(values) - 1 == len(np.unique(values)) - 1:
        return "row numbers"
    days = values if low > 1e6 else values * 100 + 1
    if days.min() >= 19000101 and days.max() <= 21001231 and low < high:
        month, day = days // 100 % 100, days % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
            return "dates"
    return None


def _weights(table: Source, name: str) -> Array:
    shares = table.numbers([name])[:, 0]
    if (negative := np.flatnonzero(shares < 0)).size:
        row = int(negative[0])
        raise InputError(f"The weight in {table.where(row)} is {shares[row]:g}. Give weights of 0 or more.")
    return shares


def _refuse_doubtful(table: Source, names: list[str], values: Array, weights: str | None) -> None:
    """Stop at a column that may or may not be a risk, since either guess could change the answer."""
    if len(names) == 1:
        return
    for name, column in zip(names, values.T, strict=True):
        if is_total_name(name):
            raise InputError(
                f"Column {name} of {table.source} is named like a total, but is not the sum of the other columns. "
                f"So that nothing counts twice, {_CHOOSE}."
            )
        sums_to_one = 0 <= column.min() <= column.max() < 1 and abs(column.sum() - 1) < 1e-5
        if _WEIGHT.fullmatch(words(name)) or (weights is None and sums_to_one):
            raise InputError(
                f"Column {name} of {table.source} looks like the rows' weights. If it is, give data.weights={name} "
                f"(in Python, weights={name!r}). Otherwise {_CHOOSE}."
            )


class Frame:
    """A DataFrame as a `Source`."""

    source = "the DataFrame"
    has_header = True
    notes: tuple[str, ...] = ()

    def __init__(self, frame: pd.DataFrame) -> None:
        self.columns = tuple(map(str, frame.columns))
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"The DataFrame has the columns {listed(self.columns)}. Give each a different name.")
        self._frame = frame.set_axis(self.columns, axis=1)

    def __len__(self) -> int:
        return len(self._frame)

    def require(self, name: str) -> str:
        found = [name] if name in self.columns else [c for c in self.columns if words(c) == words(name)]
        if len(found) != 1:
            raise InputError(f"The DataFrame has no column {name!r}. Choose from: {listed(self.columns, 30)}.")
        return found[0]

    def kind(self, column: str) -> str:
        cells = self._frame[column].dropna()
        content = pd.api.types.infer_dtype(cells)
        if cells.empty:
            return "empty"
        if content in ("datetime64", "datetime", "date", "period", "time", "timedelta64", "timedelta"):
            return "date"
        if content == "boolean":
            return "text"
        if pd.api.types.is_numeric_dtype(cells):
            return "number"
        # Amounts left as text, such as "1,234", are numbers gone wrong rather than labels.
        amounts = cells.head(1000).astype(str).str.fullmatch(r"[-+(\s$€£]*\d[\d.,' ]*([eE][-+]?\d+)?[)%\s]*")
        return "number" if amounts.mean() >= 0.2 else "text"

    def numbers(self, columns: Sequence[str], allow_missing: bool = False) -> Array:
        values = np.empty((len(self), len(columns)), order="F")
        for target, name in zip(values.T, columns, strict=True):
            cells = self._frame[name]
            if cells.dtype.kind in "mMc":
                raise InputError(f"Column {name!r} of the DataFrame holds {cells.dtype}. Choose real numbers.")
            target[:] = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            if (bad := np.flatnonzero(~np.isfinite(target) & (cells.notna().to_numpy() | (not allow_missing)))).size:
                row = int(bad[0])
                raise InputError(
                    f"Row {row} (counting from 0) of column {name!r} is {cells.iloc[row]}, not a finite number. "
                    "Fill in the value or drop the row."
                )
        return values

    def text(self, column: str) -> Any:
        return np.array(["" if pd.isna(cell) else str(cell).strip() for cell in self._frame[column]], dtype=object)

    def rows_matching(self, column: str, pattern: str) -> Any:
        if self.kind(column) == "date":
            return np.empty(0, dtype=int)
        return np.flatnonzero(self._frame[column].astype(str).str.fullmatch(pattern, case=False, na=False))

    def where(self, row: int) -> str:
        return f"row {row} (counting from 0) of the DataFrame"
