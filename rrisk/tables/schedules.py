"""Dates as times in years from today, and the tables that give a party's default risk by date.

A date is a number of years (0.5), a tenor (6M) or a calendar date, which counts as days / 365.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.names import listed, words
from rrisk.tables.table import Table as Source

Date: TypeAlias = float | str | datetime.date | np.datetime64
Dates: TypeAlias = Date | Sequence[Date] | np.ndarray | pd.Index | pd.Series

DAYS_IN_YEAR = 365
LONGEST_YEARS = 200
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(?:(d)(?:ays?)?|(w)(?:eeks?|ks?)?|(m)(?:onths?|o|ths?)?|(y)(?:ears?|rs?)?)")
_YEARS_IN = {"d": 1 / DAYS_IN_YEAR, "w": 7 / DAYS_IN_YEAR, "m": 1 / 12, "y": 1.0}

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
_TENOR_HEADER = r"(tenor|term|maturity|time|horizon|date|pillar|year|t)s?( (in )?(years?|y|date))?|(end|maturity) date"
_NEVER = r"\+?inf(inity)?|∞|never|none|no default"


def calendar_date(value: object) -> datetime.date | None:
    """The day that a date object or a text such as 2030-06-28 names, or None for anything else."""
    if isinstance(value, datetime.date | np.datetime64 | str) and re.match(
        r"\d{4}-\d\d-\d\d", text := str(value).strip()
    ):
        with suppress(ValueError):
            return datetime.date.fromisoformat(text[:10])
    return None


def plain_years(value: object) -> float | None:
    """The years that a number or a tenor such as 6M stands for, or None for anything else."""
    text = str(value).strip().lower()
    if tenor := _TENOR.fullmatch(text):
        return float(tenor[1]) * _YEARS_IN[tenor[tenor.lastindex or 0]]
    try:
        return float(text) if np.isfinite(float(text)) else None
    except ValueError:
        return None


def label(value: object) -> str:
    """A date as the user would write it."""
    return f"{value:g}" if isinstance(value, float) else str(calendar_date(value) or value)


def as_list(dates: Dates) -> list[Date]:
    """One date or several, as a list."""
    return list(np.atleast_1d(np.asarray(dates, dtype=None if isinstance(dates, np.ndarray) else object)))


def span(dates: Dates) -> str:
    """Such as "20 dates from 0.25 to 5 years"."""
    labels = [label(date) for date in as_list(dates)]
    unit = " years" if plain_years(labels[-1]) is not None and labels[-1][-1].isdigit() else ""
    return f"{len(labels)} dates from {labels[0]} to {labels[-1]}{unit}"


def years(name: str, given: Dates, today: datetime.date | None) -> Array:
    """Increasing times from numbers of years, tenors or calendar dates. Calendar dates count as days / 365."""
    dates = as_list(given)
    times = np.array([_years(name, date, today) for date in dates])
    if not len(times):
        raise InputError(f"The list of {name} is empty. Give at least one.")
    if (early := np.flatnonzero(np.diff(times) <= 0)).size:
        first, second = map(label, dates[early[0] : early[0] + 2])
        raise InputError(f"The {name} are out of order: {second} follows {first}. Give each once, earliest first.")
    if times[0] < 0:
        raise InputError(f"The {name} start at {label(dates[0])}, which is in the past. Give dates from today on.")
    if times[-1] > LONGEST_YEARS:
        raise InputError(
            f"The {name} end at {label(dates[-1])}, more than {LONGEST_YEARS} years away. A plain number counts "
            "years: write days as 90D, months as 6M, and calendar dates as 2030-06-28."
        )
    return times


def _years(name: str, date: Date, today: datetime.date | None) -> float:
    if (day := calendar_date(date)) is not None:
        if today is None:
            raise InputError(
                f"The {name} are calendar dates, such as {day}. Give the valuation date as problem.today=YYYY-MM-DD "
                "(in Python, today=)."
            )
        return (day - today).days / DAYS_IN_YEAR
    if (found := plain_years(date)) is None:
        raise InputError(f"Cannot read {date!r} among the {name}. Write years (0.5), a tenor (6M) or YYYY-MM-DD.")
    return found


def read_curve(path: str | Path, options: ReadOptions | None = None) -> dict[str, Any]:
    """A default curve's values under the name of their form, such as "spreads", with its "tenors" and "notes"."""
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
    used = f"Read {len(table):,} row{'s' * (len(table) > 1)} of column {name} of {table.source} as "
    used += form.replace("_", " ")
    tenor = None if form == "default_times" else _tenor_column(table, name)
    values = _default_times(table, name) if form == "default_times" else _decimals(table, name, unit)
    tenors = None if tenor is None else _tenors(table, tenor)
    if tenors is not None:
        used += f", at tenors up to {label(tenors[-1])}{' years' * isinstance(tenors[-1], float)}"
    return {form: values, "tenors": tenors, "notes": (f"{used}.", *column_notes(table, [name, tenor]))}


def column_notes(table: Source, used: Sequence[str | None]) -> tuple[str, ...]:
    """The table's own notes, after one that names the columns not used."""
    kept = set(used)
    skipped = [name for name in table.columns if name not in kept]
    said = f"Skipped column{'s' * (len(skipped) > 1)} {listed(skipped)} of {table.source}."
    return (said, *table.notes) if skipped else table.notes


def rounding_warnings(what: str, values: Array, size: float) -> tuple[str, ...]:
    """A warning if `values` look printed with so few decimals that an amount of this `size` is off by over 1%.

    Figures with up to three decimals were typed rather than printed, and are taken at their word.
    """
    decimals = next((count for count in range(9) if np.allclose(values, values.round(count), 1e-13, 0)), 0)
    half_unit = 0.5 * 10.0**-decimals
    if decimals < 4 or not 0 < size < 100 * half_unit:
        return ()
    return (
        f"The {what} have only {decimals} decimals. If they were rounded, they are off by up to "
        f"{half_unit / size:.0%} of their usual size, and the CVA with them. Give them with more digits.",
    )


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
    named = [name for name in others if re.fullmatch(_TENOR_HEADER, words(name))]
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
