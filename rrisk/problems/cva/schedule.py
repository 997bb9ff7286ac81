"""Dates as times in years from today."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError

Date: TypeAlias = float | str | datetime.date | np.datetime64
Dates: TypeAlias = Date | Sequence[Date] | np.ndarray | pd.Index | pd.Series

DAYS_IN_YEAR = 365
LONGEST_YEARS = 200
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(?:(d)(?:ays?)?|(w)(?:eeks?|ks?)?|(m)(?:onths?|o|ths?)?|(y)(?:ears?|rs?)?)")
_YEARS_IN = {"d": 1 / DAYS_IN_YEAR, "w": 7 / DAYS_IN_YEAR, "m": 1 / 12, "y": 1.0}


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
