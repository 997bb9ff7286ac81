"""Whether a table holds a path in each row, a path in each column, or one value in each row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.errors import InputError
from rrisk.problems.cva.exposures import Cube
from rrisk.problems.cva.schedule import Dates, as_list, plain_years, span
from rrisk.tables.keys import KeysNeeded
from rrisk.tables.origin import Origin
from rrisk.tables.sources import Source, listed, words

PATHS_IN = ("rows", "columns")
_PATH = r"(path|scenario|scen|sim|simulation|sample|trial|run|row)s?"
PATH_LABEL = re.compile(rf"({_PATH}( (id|no|nr|number|#))?|id|no|#|index)")
_PATH_NAME = re.compile(r"(?:[a-z]+ ?){0,2}(\d+)")
_TIME = re.compile(
    r"(# )?((exposure|valuation|simulation|grid) )?(?P<noun>date|time|tenor|term|horizon|t|year|month|week|day)s?"
    r"( fraction)?( (in )?(?P<unit>year|y|yr|month|week|day)s?)?"
)
_UNITS = {"month": "M", "week": "W", "day": "D"}
_PROFILE = {"epe", "ene", "pfe", "ee", "eee", "eepe"}
_EITHER = (
    "problem.paths_in=columns if each column is a path, or else problem.paths_in=rows (in Python, read_exposures with "
    "paths_in=)"
)
_LONGEST_COUNTED_YEARS = 60


def has_paths_in_columns(table: Source) -> bool:
    """Whether times run down the first column, beside columns that are numbered or named as paths."""
    first, *rest = table.columns
    if not table.has_header or not rest or len(table) < 2:
        return False
    if PATH_LABEL.fullmatch(words(first)) and words(first) != "index":
        return False
    times = _times(table, first)
    if times is None:
        return False
    is_named = bool(_TIME.fullmatch(words(first)))
    if table.kind(first) == "number":
        is_header_a_date = plain_years(first) is not None
        rising = (np.diff(table.numbers([first])[:, 0]) > 0).all()
        are_row_numbers = not is_named and not (np.array(times) % 1).any()
        if is_header_a_date or not rising or are_row_numbers:
            return False
    if _path_columns(table):
        return True
    if is_named or table.kind(first) == "date":
        raise KeysNeeded(
            f"{table.source} has dates down its first column, and the columns {listed(rest, 6)}. Give {_EITHER}.",
            {"problem.paths_in": "columns"},
        )
    return False


def doubts_about_rows(source: str, paths: int, dates: Dates) -> tuple[str, ...]:
    """A warning where the years in the header could as well be the paths' numbers."""
    labels = [str(date).removesuffix(".0") for date in as_list(dates)]
    if not _counts(labels) or len(labels) <= min(max(paths, 10), _LONGEST_COUNTED_YEARS):
        return ()
    return (
        f"The header of {source} counts up to {labels[-1]}, and was taken for years, with {paths:,} paths in the rows. "
        f"Give {_EITHER}.",
    )


def from_columns(table: Source, dates: Dates | None, columns: list[str] | None) -> Cube:
    """The paths of a table with a row for each date."""
    first = table.columns[0]
    time_columns = [name for name in table.columns if _TIME.fullmatch(words(name))]
    if not time_columns and (dates is None or _is_label_or(table, first, dates)):
        time_columns = [first]
    others = [name for name in table.columns if name not in time_columns and table.kind(name) != "empty"]
    names = columns or _path_columns(table) or others
    names = [name for name in names if name not in time_columns]
    if not names:
        raise InputError(f"{table.source} has no column of exposures. Give the dates, then a column for each path.")
    mapping: dict[str, Any] = {"paths_in": "columns"}
    if dates is None:
        # Years need no valuation date, so they go before calendar dates.
        mapping["dates"] = min(time_columns, key=lambda name: table.kind(name) == "date")
        dates = _times(table, mapping["dates"])
    if dates is None:
        raise InputError(
            f"Column {mapping['dates']} of {table.source} holds no dates such as 0.5, 6M or 2030-06-28. Give them as "
            "'problem.dates=[...]' (in Python, dates=), one for each row."
        )
    if len(as_list(dates)) != len(table):
        raise InputError(
            f"There are {len(as_list(dates))} dates for the {len(table):,} rows of {table.source}. Give one a row."
        )
    values = table.numbers(names).T
    notes = [f"Used {len(names):,} paths of {table.source}, one in each column, at {span(dates)}."]
    used = {*names, mapping.get("dates")}
    if skipped := [name for name in table.columns if name not in used]:
        notes.append(f"Skipped column{'s' * (len(skipped) > 1)} {listed(skipped)}.")
    return Cube(values, dates, notes=(*notes, *table.notes), origin=Origin(mapping))


def from_long_table(table: Source, columns: list[str] | None) -> Cube | None:
    """The paths of a table with a row for each path and date, or None if it is not one."""
    path = next((name for name in table.columns if re.fullmatch(rf"{_PATH}( \w+)?", words(name))), None)
    time_columns = [name for name in table.columns if _TIME.fullmatch(words(name))]
    if path is None or not time_columns or _path_columns(table):
        return None
    time = min(time_columns, key=lambda name: table.kind(name) == "date")
    paths, path_codes = table.labels(path)
    times = _times(table, time)
    if times is None or len(paths) == len(table):
        return None
    numeric = [name for name in table.columns if table.kind(name) == "number" and not name.startswith("Unnamed")]
    names = columns or [name for name in numeric if name not in (path, *time_columns)]
    if len(names) != 1:
        raise InputError(
            f"{table.source} has a row for each {path} and {time}. Name the one column of exposures among "
            f"{listed(names or table.columns)} with data.columns."
        )
    time_codes, found = pd.factorize(np.array(times, dtype=object))
    order = np.argsort(np.array([plain_years(each) if isinstance(each, str) else each for each in found]))
    dates = [found[code] for code in order]
    cells = path_codes.astype(np.int64) * len(dates) + np.argsort(order)[time_codes]
    if (repeated := np.flatnonzero(pd.Series(cells).duplicated())).size:
        raise InputError(
            f"The {path} and {time} in {table.where(int(repeated[0]))} come a second time. Net the trades first, or "
            "keep one netting set with data.where."
        )
    if len(cells) != len(paths) * len(dates):
        short = paths[np.argmin(np.bincount(path_codes))]
        raise InputError(f"{table.source} is ragged: {path} {short} lacks some dates. Give 0 after maturity.")
    values = np.empty((len(paths), len(dates)))
    values.reshape(-1)[cells] = table.numbers(names)[:, 0]
    used = f"Used column {names[0]} of {table.source}: {len(paths):,} paths by {path}, at {span(dates)}."
    mapping = {"paths": path, "dates": time, "columns": names}
    return Cube(values, dates, notes=(used, *table.notes), origin=Origin(mapping))


def _times(table: Source, name: str) -> list[Any] | None:
    """A column as dates, tenors or years, or None if it holds something else."""
    named = _TIME.fullmatch(words(name))
    kind = table.kind(name)
    if kind == "date":
        return table.dates(name).tolist()
    labels = table.text(name)
    if not all(labels):
        return None
    if all(re.search(r"\d ?[a-zA-Z]+$", label) and plain_years(label) is not None for label in set(labels)):
        return labels.tolist()
    if kind != "number":
        return None
    numbers = table.numbers([name])[:, 0]
    if named and numbers.min() >= 20_000:
        return table.dates(name).tolist()
    unit = _UNITS.get(named["unit"] or named["noun"]) if named else None
    return [f"{number:g}{unit}" for number in numbers] if unit else numbers.tolist()


def _path_columns(table: Source) -> list[str]:
    """The columns that are numbered in order, such as 1, 2, 3 or Path 0, Path 1, if most are."""
    named = [name for name in table.columns if not name.startswith("Unnamed")]
    numbered = {name: match[1] for name in named if (match := _PATH_NAME.fullmatch(words(_plainly(name))))}
    is_most = 2 * len(numbered) >= len(table.columns) - 1
    return list(numbered) if is_most and _counts(list(numbered.values())) else []


def _plainly(name: str) -> str:
    """A number such as 1.0 or 1E+00 as 1."""
    try:
        return f"{float(name):.15g}"
    except ValueError:
        return name


def _counts(labels: list[str]) -> bool:
    if len(labels) < 2 or not all(map(str.isdecimal, labels)):
        return False
    numbers = list(map(int, labels))
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _is_label_or(table: Source, name: str, dates: Dates) -> bool:
    """Whether a column is no path, since it holds labels or the dates given."""
    if table.kind(name) != "number" or name.startswith("Unnamed") or name == "index":
        return True
    return bool(table.numbers([name])[:, 0].tolist() == [plain_years(date) for date in as_list(dates)])


def refuse_a_profile(table: Source) -> None:
    """An exposure report has dates down the side too, but its columns are no paths."""
    found = [name for name in table.columns if _PROFILE & set(words(name).split())]
    if found and any(_TIME.fullmatch(words(name)) for name in table.columns) and not _path_columns(table):
        raise InputError(
            f"{table.source} is an exposure profile: {listed(found, 4)} summarise the paths at each date. Wrong-way "
            "risk needs the paths themselves, such as ORE's netcube."
        )
