"""Read a default curve, or simulated default times, from a table whose header says which it is."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.cva.default_curves import DefaultCurve
from rrisk.problems.cva.schedule import label
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.sources import listed, words

__all__ = ["read_default_curve"]

_PROBABILITY = r"(prob|probs|probability|probabilities)"
_FORMS = {
    "hazard": r"hazards?( rates?)?|(default )?intensity",
    "default_probabilities": rf"(marginal |interval )?default {_PROBABILITY}|(marginal|interval) pd",
    "cumulative_probabilities": rf"cum(ulative)? (pd|(default )?{_PROBABILITY})",
    "survival": rf"survival( {_PROBABILITY})?",
    "spreads": r"(cds |par )?spreads?|cds",
    "default_times": r"default times?( years)?|tau",
}
_UNIT = r"(?: (?:in )?(?P<unit>bps?|basis points|pct|percent))?"
_TENOR = r"(tenor|term|maturity|time|horizon|date|pillar|year|t)s?( (in )?(years?|y|date))?|(end|maturity) date"
_NEVER = r"\+?inf(inity)?|∞|never|none|no default"


def read_default_curve(
    path: str | Path, *, rate: float = 0.0, options: ReadOptions | None = None, convention: str | None = None
) -> DefaultCurve:
    """The curve in a file with a column of tenors and a column of values, whose header says what they are.

    That is `hazard`, `default_probability`, `cumulative_probability`, `survival` or `spread`. Values are decimals,
    unless the header ends in bp or %. A column `default_time` holds simulated years, with inf for no default.

    Args:
        path: The file, such as one with the rows `tenor,spread_bp`, `1Y,60` and `5Y,110`.
        rate: Discounts the legs of a CDS.
        options: How the file is saved, where that cannot be detected.
        convention: That of the spreads, as for `DefaultCurve`.
    """
    table = read_table(path, options)
    found = [
        (name, form, match["unit"])
        for name in table.columns
        for form, pattern in _FORMS.items()
        if (match := re.fullmatch(f"(?:{pattern}){_UNIT}", words(name.replace("%", " pct"))))
    ]
    if len(found) != 1:
        raise InputError(
            f"{table.source} has the columns {listed(table.columns)}. Name exactly one of them hazard, spread, "
            "spread_bp, survival, default_probability (for each interval), cumulative_probability or default_time."
        )
    if not len(table):
        raise InputError(f"{table.source} has no rows. Give a row for each tenor.")
    name, form, unit = found[0]
    arguments: dict[str, Any]
    used = f"Read {len(table):,} row{'s' * (len(table) > 1)} of column {name} of {table.source} as "
    used += form.replace("_", " ")
    tenor = None if form == "default_times" else _tenor_column(table, name)
    arguments = {form: _default_times(table, name) if form == "default_times" else _decimals(table, name, unit)}
    if tenor is not None:
        arguments["tenors"] = tenors = _tenors(table, tenor)
        used += f", at tenors up to {label(tenors[-1])}{' years' * isinstance(tenors[-1], float)}"
    notes = [f"{used}."]
    if skipped := [column for column in table.columns if column not in (name, tenor)]:
        notes.append(f"Skipped column{'s' * (len(skipped) > 1)} {listed(skipped)} of {table.source}.")
    try:
        return DefaultCurve(**arguments, rate=rate, convention=convention, notes=(*notes, *table.notes))
    except InputError as error:
        raise InputError(f"In {table.source}: {error}") from None


def _decimals(table: Table, name: str, unit: str | None) -> Array:
    values = table.numbers(name)
    marked = len(table.rows_matching(name, ".*%.*"))
    if marked == len(table) and unit in (None, "pct", "percent"):
        return values
    if marked:
        raise InputError(f"Column {name} of {table.source} mixes % with another unit. Use one throughout.")
    return values if unit is None else values / (100 if unit in ("pct", "percent") else 10_000)


def _tenor_column(table: Table, values: str) -> str | None:
    others = [name for name in table.columns if name != values and table.kind(name) != "empty"]
    if not others:
        return None
    named = [name for name in others if re.fullmatch(_TENOR, words(name))]
    if len(named) != 1:
        raise InputError(
            f"Cannot tell which of {listed(named or others)} in {table.source} holds the tenors. Keep one column named "
            "tenor, with years (5), tenors (5Y) or dates."
        )
    return named[0]


def _tenors(table: Table, name: str) -> list[Any]:
    kind = table.kind(name)
    if kind == "date" or (kind == "number" and "date" in words(name)):
        return table.dates(name).tolist()
    if len(table.rows_matching(name, r".*\d ?[dwmy][a-z]*")):
        return table.text(name).tolist()
    return table.numbers(name).tolist()


def _default_times(table: Table, name: str) -> Array:
    """Empty cells are refused: a reader drops empty rows, and with them the paths that never default."""
    if any(": empty." in note for note in table.notes):
        raise InputError(f"{table.source} has empty rows among its default times. Write inf for no default.")
    texts = (
        pd.Series(table.text(name)).str.lower().str.replace(",", ".").str.replace(f"^({_NEVER})$", "inf", regex=True)
    )
    times = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if (bad := np.flatnonzero(~(times >= 0))).size:
        raise InputError(
            f"The default time in {table.where(bad[0])} is {table.text(name)[bad[0]]!r}. Give years from today, and "
            "inf for no default."
        )
    return times
