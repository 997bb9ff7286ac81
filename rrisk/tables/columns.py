"""Which columns and rows of a table are losses. Files and DataFrames follow the same rules."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables.sources import Frame, Source, listed, words
from rrisk.tables.totals import is_total_name, total_columns, total_rows

_ID = re.compile(r"(.* )?(id|uid|key|code|ref|no|nr|num|number|#|zip|postcode)|(id|no|nr) .*")
_UNNAMED = re.compile(r"(unnamed( \d+)+)?")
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
_MAYBE_WEIGHT = re.compile(r"w|p|(.* )?(freq|frequency|count)")
_CHOOSE = "name the risks with data.columns=[...] (in Python, names=[...])"


@dataclass(frozen=True, eq=False)
class Losses:
    """Scenarios in rows and risks in columns. `notes` says what was used, and what was skipped and why."""

    values: Array
    names: tuple[str, ...]
    weights: Array | None
    notes: tuple[str, ...]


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

    labels = [name for name in table.columns if name not in names and name != weights]
    totals, doubtful = total_rows(values, lambda pattern: [table.rows_matching(name, pattern) for name in labels])
    if totals and drop_total_rows:
        remarks.append(f"Skipped {listed([table.where(row) for row in totals])}: the total of other rows.")
        values = np.delete(values, totals, axis=0)
        shares = None if shares is None else np.delete(shares, totals)
    elif totals or doubtful:
        row = table.where((totals or doubtful)[0])
        remarks.append(f"Warning: {row} looks like a total of other rows, and was used. If it is one, remove it.")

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
            if not _has_mixed_labels(table, name):
                raise InputError(f"{error} If the column is not a risk, {_CHOOSE}.") from None
            skipped[name] = "labels"
            continue
        if np.isnan(values).any():
            values = values[~np.isnan(values)]
        is_index = _UNNAMED.fullmatch(words(name)) and position == len(skipped)
        if reason := _label_by_name("index" if is_index else words(name), values):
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


def _has_mixed_labels(table: Source, name: str) -> bool:
    """Whether a column of numbers and text, such as 17, 18, 18b, would be labels without the text."""
    cells = pd.Series(table.text(name)[:1000])
    values = pd.to_numeric(cells[cells.str.fullmatch(r"[^a-zA-Z]+")], errors="coerce").to_numpy(dtype=float)
    is_id = _ID.fullmatch(words(name)) and not cells.str.contains(r"\d[.,]\d").any()
    return bool(is_id or _label_by_name(words(name), values))


def _is_whole(values: Array) -> bool:
    return all((part == np.round(part)).all() for part in (values[:100], values))


def _label_by_name(name: str, values: Array) -> str | None:
    if _DATE.fullmatch(name) and not name.endswith("to date"):
        return "dates"
    if not _is_whole(values):
        return None
    if _YEAR.fullmatch(name) and ((values >= 1800) & (values <= 2300)).all():
        return "years"
    if (_ID.fullmatch(name) or _COUNTER.fullmatch(name)) and (values >= 0).all():
        return "row numbers or labels"
    return None


def _label_by_values(values: Array, first: bool) -> str | None:
    # A short run of whole numbers may be chance, the more so away from the first column.
    if len(values) < (5 if first else 20) or not _is_whole(values):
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
            doubts = "".join(f" {note}" for note in table.notes if "data.decimal" in note)
            raise InputError(
                f"Column {name} of {table.source} is named like a total, but is not the sum of the other columns. "
                f"So that nothing counts twice, {_CHOOSE}.{doubts}"
            )
        sums_to_one = 0 <= column.min() <= column.max() < 1 and abs(column.sum() - 1) < 2e-3
        may_be = sums_to_one or (_MAYBE_WEIGHT.fullmatch(words(name)) and column.min() >= 0)
        if _WEIGHT.fullmatch(words(name)) or (weights is None and may_be):
            raise InputError(
                f"Column {name} of {table.source} looks like the rows' weights. If it is, give data.weights={name} "
                f"(in Python, weights={name!r}). Otherwise {_CHOOSE}."
            )
