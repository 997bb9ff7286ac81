"""Read exposure paths into a `Cube` of shape (paths, dates).

A table holds a path in each row, a path in each column, or one value in each row. Its headings tell which, and where
they do not, the user is asked. ORE's cubes go to `cubes.py`, and a NumPy array is mapped rather than loaded.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import choice, count
from rrisk.core.errors import InputError
from rrisk.tables import cubes
from rrisk.tables.cubes import Cube
from rrisk.tables.files import ReadOptions, read_table
from rrisk.tables.files.decoding import is_gzip, opening
from rrisk.tables.keys import KeysNeeded, TableKeys, select_rows
from rrisk.tables.names import listed, words
from rrisk.tables.origin import Origin
from rrisk.tables.schedules import (
    LONGEST_YEARS,
    Dates,
    as_list,
    calendar_date,
    column_notes,
    label,
    plain_years,
    rounding_warnings,
    span,
)
from rrisk.tables.table import Frame, Table

_PROBED_ROWS = 2000
STREAMED_BYTES = 50e6  # of text; a larger ORE cube is never held whole
_PATH = r"(path|scenario|scen|sim|simulation|sample|trial|run|row)s?"
_PATH_LABEL = re.compile(rf"({_PATH}( (id|no|nr|number|#))?|id|no|#|index)")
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


def read_exposures(
    path: str | Path | pd.DataFrame,
    *,
    netting_set: str | None = None,
    dates: Dates | None = None,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    options: ReadOptions | None = None,
    where: Mapping[str, Any] | None = None,
    paths_in: str | None = None,
    trades: str | Sequence[str] | None = None,
    depth: int | None = None,
) -> Cube:
    """The paths in a file or a DataFrame, to pass to `rrisk.CVA`.

    Args:
        path: A table with a path in each row, a path in each column, or a row for each path and date; one of ORE's
            cubes; or a .npy file, which is mapped rather than loaded.
        netting_set: Which to use, of an ORE netcube or rawcube that has several.
        dates: For a table that lacks them: years, tenors such as "6M", or calendar dates.
        columns: The table's columns that hold exposures.
        weights: The column of the paths' weights.
        options: How the file is saved, where that cannot be detected.
        where: Keep only the rows with these values, such as `{"counterparty": "A"}`.
        paths_in: "rows" or "columns", where the table does not show it.
        trades: Those to net, or "all", for ORE's cube.csv.gz, which does not know its netting sets.
        depth: Of an ORE cube. 0 holds the values at the default dates, and 1 those at close-out if there is a lag.

    Examples:
        >>> frame = pd.DataFrame({"time": [0.5, 1.0], "path 1": [3, 4], "path 2": [-1, 2], "path 3": [0, 5]})
        >>> read_exposures(frame).values.tolist()
        [[3.0, 4.0], [-1.0, 2.0], [0.0, 5.0]]
    """
    options = options or ReadOptions()
    depth = None if depth is None else count("depth", depth, at_least=0)
    paths_in = None if paths_in is None else choice("paths_in", paths_in, ("rows", "columns"))
    of_tables = {"dates": dates, "columns": columns, "weights": weights, "paths_in": paths_in}
    if isinstance(path, pd.DataFrame):
        whole: Table = _as_source(path, index_has_dates=paths_in == "columns" and dates is None)
    else:
        with opening(path) as file:
            if cubes.is_saved_cube(file):
                _refuse(f"{file.name} is ORE's cube of trades", netting_set=netting_set, where=where, **of_tables)
                return cubes.saved_cube(file, trades, depth, options)
            size = file.stat().st_size * (4 if is_gzip(file) else 1)
            streams = size > STREAMED_BYTES and _none(trades, where, *of_tables.values())
            if streams and cubes.is_as_ore_wrote_it(file):
                return cubes.cube_from_stream(file, netting_set, depth)
            if _none(netting_set, columns, weights, where, trades, depth, options.header):
                with suppress(ValueError, EOFError):  # The table reader says what is wrong with such a file.
                    if (array := np.lib.format.open_memmap(file, mode="r")).ndim == 2:
                        values = array.T if paths_in == "columns" else array
                        return Cube(values, dates, notes=(f"Used {len(values):,} paths of {file.name}.",))
        whole = read_table(path, options)
        if (
            not whole.has_header
            and options.header is None
            and paths_in != "columns"
            and _starts_with_times(whole, dates)
        ):
            whole = read_table(path, replace(options, header=True))
            whole.notes += (
                f"Took the first row of {whole.source} for its dates. If it is a path, give data.header=false.",
            )

    table = select_rows(whole, where)
    if cubes.is_cube(table):
        _refuse(f"{table.source} is an ORE cube with netting sets", trades=trades, **of_tables)
        cube = cubes.cube_from_table(table, netting_set, depth)
    else:
        _refuse(f"{table.source} is a table of paths", netting_set=netting_set, trades=trades, depth=depth)
        cube = _from_table(table, dates, columns, weights, paths_in)
    origin = Origin({**cube.origin.mapping, **TableKeys(where=where).given()})
    return replace(cube, warnings=(*cube.warnings, *_rounding_warnings(cube, table.source)), origin=origin)


def from_frame(frame: pd.DataFrame, dates: Dates | None) -> Cube:
    """A DataFrame given as the exposures themselves. Its rows are the paths, unless it shows otherwise."""
    header = None if isinstance(frame.columns, pd.RangeIndex) else list(frame.columns)
    if dates is None:
        is_dated = all(plain_years(name) is not None or calendar_date(name) for name in frame.columns)
    else:
        is_dated = len(as_list(dates)) == frame.shape[1]
    probe = frame.iloc[:_PROBED_ROWS]
    if not is_dated and (dates is None or len(as_list(dates)) == len(frame)):
        return read_exposures(frame, dates=dates)
    if frame.columns.is_unique and frame.index.nlevels == 1 and dates is None:
        with suppress(KeysNeeded):
            if _has_paths_in_columns(_as_source(probe)):
                return read_exposures(frame)
    doubts = () if dates is not None or header is None else _doubts_about_rows(Frame.source, len(frame), header)
    return Cube(frame, header, warnings=doubts, labels=frame.index)


def read_path_variable(path: str | Path, exposures: Cube, options: ReadOptions | None = None) -> Any:
    """Another variable on the same paths and dates, in any layout that exposures may have.

    Where both files have the same labels for their paths, those match them. Otherwise their order does.
    """
    try:
        found = read_exposures(path, options=options)
    except _NoDates:
        found = read_exposures(path, dates=exposures.dates, options=options)
    if found.dates is not None and exposures.dates is not None:
        for theirs, ours in zip(as_list(found.dates), as_list(exposures.dates), strict=False):
            if label(plain_years(theirs) or theirs) != label(plain_years(ours) or ours):
                raise InputError(f"{path} has the date {theirs} where the exposures have {ours}. Give the same dates.")
    rows = places_of(exposures.labels, found.labels)
    return found.values if rows is None or len(rows) != len(found.values) else found.values[rows]


def places_of(wanted: Any, labels: Any) -> np.ndarray | None:
    """Where each `wanted` label is among `labels`. None if some are not there, or labels repeat or are missing."""
    if wanted is None or labels is None:
        return None
    wanted, labels = pd.Index(wanted), pd.Index(labels)
    if labels.equals(wanted):
        return np.arange(len(labels))
    if labels.dtype != wanted.dtype:
        wanted, labels = wanted.map(label), labels.map(label)
    if not labels.is_unique or not wanted.is_unique:
        return None
    places = labels.get_indexer(wanted)
    return places if (places >= 0).all() else None


def matched_by_index(name: str, values: Any, wanted: Any) -> Any:
    """The rows of a Series or DataFrame in the order of the `wanted` labels. Anything else goes by position."""
    if wanted is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if (rows := places_of(wanted, values.index)) is not None:
        return values.iloc[rows]
    if values.index.equals(pd.RangeIndex(len(values))):  # Such an index says nothing.
        return values
    raise InputError(
        f"The index of {name} does not hold each of the labels {listed([str(each) for each in wanted[:3]])}, ... "
        "once. Give it those labels, or match by position with .to_numpy()."
    )


class _NoDates(InputError):
    """The table's header does not hold its dates."""


def _rounding_warnings(cube: Cube, source: str) -> tuple[str, ...]:
    probe = cube.values[:_PROBED_ROWS]
    warnings = rounding_warnings(f"exposures in {source}", probe, np.abs(probe).sum() / (np.count_nonzero(probe) or 1))
    if cube.weights is not None and np.ptp(cube.weights):  # Equal weights are rounded alike.
        warnings += rounding_warnings(f"weights in {source}", cube.weights, cube.weights.mean())
    return warnings


def _as_source(frame: pd.DataFrame, index_has_dates: bool = False) -> Frame:
    """With an index that says anything as the first column, where a file has it."""
    numbers_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    if numbers_rows and (not index_has_dates or frame.index.equals(pd.RangeIndex(len(frame)))):
        return Frame(frame)
    return Frame(frame.reset_index(allow_duplicates=True))


def _none(*given: object) -> bool:
    return all(each is None for each in given)


def _refuse(what: str, **keys: object) -> None:
    if given := [name for name, value in keys.items() if value is not None]:
        raise InputError(f"{what}, which takes no {' or '.join(given)}. Leave that out.")


def _from_table(
    table: Table, dates: Dates | None, columns: Sequence[str] | None, weights: str | None, paths_in: str | None
) -> Cube:
    if not len(table):
        raise InputError(f"{table.source} has no rows. Give a row for each path.")
    names = None if columns is None else [table.require(name) for name in columns]
    if paths_in is None and (cube := _from_long_table(table, names)) is not None:
        _refuse(f"{table.source} has a row for each path and date", dates=dates, weights=weights)
        return cube
    _refuse_a_profile(table)
    if paths_in == "columns" or (paths_in is None and _has_paths_in_columns(table)):
        _refuse(f"{table.source} has a path in each column", weights=weights)
        return _from_columns(table, dates, names)
    cube = _from_rows(table, dates, names, None if weights is None else table.require(weights))
    if paths_in is None and dates is None and cube.dates is not None:
        return replace(cube, warnings=_doubts_about_rows(table.source, len(table), cube.dates))
    return cube


def _starts_with_times(table: Table, dates: Dates | None) -> bool:
    """Whether a first row of bare numbers is the dates given, or else looks like dates where the paths do not."""
    values = table.numbers([name for name in table.columns if table.kind(name) == "number"], allow_missing=True)[:200]
    if len(values) < 2 or not values.size:
        return False
    if dates is not None:
        return values[0].tolist() == [plain_years(date) for date in as_list(dates)]
    like_times = (np.diff(values) > 0).all(1) & (values[:, 0] >= 0) & (values[:, -1] <= LONGEST_YEARS)
    return bool(values.shape[1] > 2 and like_times[0] and like_times[1:].mean() < 0.02)


def _from_rows(table: Table, dates: Dates | None, columns: list[str] | None, weights: str | None) -> Cube:
    names = columns or [name for name in table.columns if name != weights and not _is_label(table, name)]
    if not names:
        raise InputError(f"{table.source} has no column of exposures. Give a row a path and a column a date.")
    values = table.numbers(names)
    if dates is None:
        dates = _header_dates(table, names, values)
    elif len(as_list(dates)) != len(names):
        raise InputError(
            f"There are {len(as_list(dates))} dates for the {len(names)} columns {listed(names)} of "
            f"{table.source}. Give a date for each, or pick the exposures with data.columns."
        )
    used = f"Used {len(values):,} paths of {table.source}, at {span(dates)}."
    shares = None if weights is None else table.numbers(weights)
    mapping = {"paths_in": "rows", "columns": names} | ({} if weights is None else {"weights": weights})
    notes = (used, *column_notes(table, [*names, weights]))
    return Cube(values, dates, weights=shares, notes=notes, origin=Origin(mapping), labels=_path_labels(table))


def _path_labels(table: Table) -> np.ndarray | None:
    """The column that is named for the paths, or else a first one of labels."""
    named = [name for name in table.columns if table.has_header and _PATH_LABEL.fullmatch(words(name))]
    name = (named or table.columns)[0]
    if not _is_label(table, name) or table.kind(name) == "empty":
        return None
    labels, codes = table.labels(name)
    return labels[codes]


def _is_label(table: Table, name: str) -> bool:
    """A column headed by a date is never a label, so bad cells in it are reported rather than skipped."""
    if table.has_header and (table.header_kind(name) in ("number", "date") or plain_years(name) is not None):
        return False
    if table.kind(name) != "number":
        return True
    if name == table.columns[0] and table.has_header:
        values = table.numbers(name, allow_missing=True)
        counts = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts or name.startswith("Unnamed"):
            return True
    return table.has_header and bool(_PATH_LABEL.fullmatch(words(name)))


def _header_dates(table: Table, names: list[str], values: np.ndarray) -> list[Any]:
    remedy = "Give them as 'problem.dates=[...]', in years (in Python, dates=)"
    if not table.has_header:
        raise _NoDates(
            f"{table.source} has no header with dates. {remedy}, data.header=true if row 1 holds them, or "
            "problem.paths_in=columns if column 1 does."
        )
    kinds = {name: table.header_kind(name) for name in names}
    for name in names:
        if kinds[name] not in ("number", "date") and plain_years(name) is None:
            raise _NoDates(
                f"The header {name!r} in {table.source} is not a date such as 0.5, 6M or 2030-06-28. If that column is "
                f"no exposure, use data.weights or data.columns. If the header has no dates: {remedy}."
            )
    if isinstance(table, Frame):  # Its labels are spelled in one way, and need no further reading.
        return names
    numeric = [name for name in names if kinds[name] == "number" and not (name[-1].isalpha() and plain_years(name))]
    times = dict(zip(numeric, table.header_numbers(numeric).tolist(), strict=True)) if numeric else {}
    if "date" in kinds.values() or (len(times) == len(names) and min(times.values()) >= 20_000):  # Excel's days
        return table.header_dates(names).tolist()
    if list(times.values()) == list(range(len(names))) and np.ptp(values[:, 0]) > 0:
        raise _NoDates(f"The header of {table.source} counts 0, 1, 2, ..., which cannot be its dates. {remedy}.")
    return [times.get(name, name) for name in names]


def _has_paths_in_columns(table: Table) -> bool:
    """Whether times run down the first column, beside columns that are numbered or named as paths."""
    first, *rest = table.columns
    if not table.has_header or not rest or len(table) < 2:
        return False
    if _PATH_LABEL.fullmatch(words(first)) and words(first) != "index":
        return False
    times = _times(table, first)
    if times is None:
        return False
    is_named = bool(_TIME.fullmatch(words(first)))
    if table.kind(first) == "number":
        is_header_a_date = plain_years(first) is not None
        rising = (np.diff(table.numbers(first)) > 0).all()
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


def _doubts_about_rows(source: str, paths: int, dates: Dates) -> tuple[str, ...]:
    """A warning where the years in the header could as well be the paths' numbers."""
    labels = [str(date).removesuffix(".0") for date in as_list(dates)]
    if not _counts(labels) or len(labels) <= min(max(paths, 10), _LONGEST_COUNTED_YEARS):
        return ()
    return (
        f"The header of {source} counts up to {labels[-1]}, and was taken for years, with {paths:,} paths in the rows. "
        f"Give {_EITHER}.",
    )


def _from_columns(table: Table, dates: Dates | None, columns: list[str] | None) -> Cube:
    """The paths of a table with a row for each date."""
    first = table.columns[0]
    time_columns = [name for name in table.columns if _TIME.fullmatch(words(name))]
    if not time_columns and (dates is None or _is_label_or(table, first, dates)):
        time_columns = [first]
    others = [name for name in table.columns if name not in time_columns and table.kind(name) != "empty"]
    names = [name for name in columns or _path_columns(table) or others if name not in time_columns]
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
    used = f"Used {len(names):,} paths of {table.source}, one in each column, at {span(dates)}."
    notes = (used, *column_notes(table, [*names, mapping.get("dates")]))
    return Cube(table.numbers(names).T, dates, notes=notes, origin=Origin(mapping), labels=names)


def _from_long_table(table: Table, columns: list[str] | None) -> Cube | None:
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
    return Cube(values, dates, notes=(used, *table.notes), origin=Origin(mapping), labels=paths)


def _times(table: Table, name: str) -> list[Any] | None:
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
    numbers = table.numbers(name)
    if named and numbers.min() >= 20_000:
        return table.dates(name).tolist()
    unit = _UNITS.get(named["unit"] or named["noun"]) if named else None
    return [f"{number:g}{unit}" for number in numbers] if unit else numbers.tolist()


def _path_columns(table: Table) -> list[str]:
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


def _is_label_or(table: Table, name: str, dates: Dates) -> bool:
    """Whether a column is no path, since it holds labels or the dates given."""
    if table.kind(name) != "number" or name.startswith("Unnamed") or name == "index":
        return True
    return bool(table.numbers(name).tolist() == [plain_years(date) for date in as_list(dates)])


def _refuse_a_profile(table: Table) -> None:
    """An exposure report has dates down the side too, but its columns are no paths."""
    found = [name for name in table.columns if _PROFILE & set(words(name).split())]
    if found and any(_TIME.fullmatch(words(name)) for name in table.columns) and not _path_columns(table):
        raise InputError(
            f"{table.source} is an exposure profile: {listed(found, 4)} summarise the paths at each date. Wrong-way "
            "risk needs the paths themselves, such as ORE's netcube."
        )
