"""Read exposure paths: a table, a NumPy array, or an ORE cube."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import choice, count
from rrisk.core.errors import InputError
from rrisk.problems.cva.exposures import Cube
from rrisk.problems.cva.reading import ore_cubes, orientation
from rrisk.problems.cva.reading.saved_cubes import is_saved_cube, saved_cube
from rrisk.problems.cva.schedule import LONGEST_YEARS, Dates, as_list, calendar_date, label, plain_years, span
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.files.decoding import is_gzip, opening
from rrisk.tables.keys import KeysNeeded, TableKeys
from rrisk.tables.origin import Origin
from rrisk.tables.selection import select_rows
from rrisk.tables.sources import Frame, Source, listed, words

__all__ = ["read_exposures"]

_PROBED_ROWS = 2000
STREAMED_BYTES = 50e6  # of text; a larger ORE cube is never held whole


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
    paths_in = None if paths_in is None else choice("paths_in", paths_in, orientation.PATHS_IN)
    of_tables = {"dates": dates, "columns": columns, "weights": weights, "paths_in": paths_in}
    if isinstance(path, pd.DataFrame):
        whole: Source = _as_source(path, index_has_dates=paths_in == "columns" and dates is None)
    else:
        with opening(path) as file:
            if is_saved_cube(file):
                _refuse(f"{file.name} is ORE's cube of trades", netting_set=netting_set, where=where, **of_tables)
                return saved_cube(file, trades, depth, options)
            size = file.stat().st_size * (4 if is_gzip(file) else 1)
            streams = size > STREAMED_BYTES and _none(trades, where, *of_tables.values())
            if streams and ore_cubes.is_as_ore_wrote_it(file):
                return ore_cubes.cube_from_stream(file, netting_set, depth)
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
    if ore_cubes.is_cube(table):
        _refuse(f"{table.source} is an ORE cube with netting sets", trades=trades, **of_tables)
        cube = ore_cubes.cube_from_table(table, netting_set, depth)
    else:
        _refuse(f"{table.source} is a table of paths", netting_set=netting_set, trades=trades, depth=depth)
        cube = _from_table(table, dates, columns, weights, paths_in)
    return replace(cube, origin=Origin({**cube.origin.mapping, **TableKeys(where=where).given()}))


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
            if orientation.has_paths_in_columns(_as_source(probe)):
                return read_exposures(frame)
    doubts = (
        () if dates is not None or header is None else orientation.doubts_about_rows(Frame.source, len(frame), header)
    )
    return Cube(frame, header, warnings=doubts)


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
    table: Source, dates: Dates | None, columns: Sequence[str] | None, weights: str | None, paths_in: str | None
) -> Cube:
    if not len(table):
        raise InputError(f"{table.source} has no rows. Give a row for each path.")
    names = None if columns is None else [table.require(name) for name in columns]
    if paths_in is None and (cube := orientation.from_long_table(table, names)) is not None:
        _refuse(f"{table.source} has a row for each path and date", dates=dates, weights=weights)
        return cube
    orientation.refuse_a_profile(table)
    if paths_in == "columns" or (paths_in is None and orientation.has_paths_in_columns(table)):
        _refuse(f"{table.source} has a path in each column", weights=weights)
        return orientation.from_columns(table, dates, names)
    cube = _from_rows(table, dates, names, None if weights is None else table.require(weights))
    if paths_in is None and dates is None and cube.dates is not None:
        return replace(cube, warnings=orientation.doubts_about_rows(table.source, len(table), cube.dates))
    return cube


def read_path_variable(path: str | Path, exposures: Cube, options: ReadOptions | None = None) -> Any:
    """Another variable on the same paths and dates, in any layout that exposures may have."""
    try:
        found = read_exposures(path, options=options)
    except _NoDates:
        return read_exposures(path, dates=exposures.dates, options=options).values
    if found.dates is not None and exposures.dates is not None:
        for theirs, ours in zip(as_list(found.dates), as_list(exposures.dates), strict=False):
            if label(plain_years(theirs) or theirs) != label(plain_years(ours) or ours):
                raise InputError(f"{path} has the date {theirs} where the exposures have {ours}. Give the same dates.")
    return found.values


class _NoDates(InputError):
    """The table's header does not hold its dates."""


def _starts_with_times(table: Source, dates: Dates | None) -> bool:
    """Whether a first row of bare numbers is the dates given, or else looks like dates where the paths do not."""
    values = table.numbers([name for name in table.columns if table.kind(name) == "number"], allow_missing=True)[:200]
    if len(values) < 2 or not values.size:
        return False
    if dates is not None:
        return values[0].tolist() == [plain_years(date) for date in as_list(dates)]
    like_times = (np.diff(values) > 0).all(1) & (values[:, 0] >= 0) & (values[:, -1] <= LONGEST_YEARS)
    return bool(values.shape[1] > 2 and like_times[0] and like_times[1:].mean() < 0.02)


def _from_rows(table: Source, dates: Dates | None, columns: list[str] | None, weights: str | None) -> Cube:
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
    notes = [f"Used {len(values):,} paths of {table.source}, at {span(dates)}."]
    if skipped := [name for name in table.columns if name not in names and name != weights]:
        notes.append(f"Skipped column{'s' * (len(skipped) > 1)} {listed(skipped)}.")
    shares = None if weights is None else table.numbers([weights])[:, 0]
    mapping = {"paths_in": "rows", "columns": names} | ({} if weights is None else {"weights": weights})
    return Cube(values, dates, weights=shares, notes=(*notes, *table.notes), origin=Origin(mapping))


def _header_kind(table: Source, name: str) -> str:
    """A DataFrame's labels are spelled in one way, and need no further reading."""
    if isinstance(table, Table):
        return table.header_kind(name)
    return "text" if calendar_date(name) is None else "date"


def _is_label(table: Source, name: str) -> bool:
    """A column headed by a date is never a label, so bad cells in it are reported rather than skipped."""
    if table.has_header and (_header_kind(table, name) in ("number", "date") or plain_years(name) is not None):
        return False
    if table.kind(name) != "number":
        return True
    if name == table.columns[0] and table.has_header:
        values = table.numbers([name], allow_missing=True)[:, 0]
        counts = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts or name.startswith("Unnamed"):
            return True
    return table.has_header and bool(orientation.PATH_LABEL.fullmatch(words(name)))


def _header_dates(table: Source, names: list[str], values: np.ndarray) -> list[Any]:
    remedy = "Give them as 'problem.dates=[...]', in years (in Python, dates=)"
    if not table.has_header:
        raise _NoDates(
            f"{table.source} has no header with dates. {remedy}, data.header=true if row 1 holds them, or "
            "problem.paths_in=columns if column 1 does."
        )
    kinds = {name: _header_kind(table, name) for name in names}
    for name in names:
        if kinds[name] not in ("number", "date") and plain_years(name) is None:
            raise _NoDates(
                f"The header {name!r} in {table.source} is not a date such as 0.5, 6M or 2030-06-28. If that column is "
                f"no exposure, use data.weights or data.columns. If the header has no dates: {remedy}."
            )
    if isinstance(table, Table):
        if "date" in kinds.values():
            return table.header_dates(names).tolist()
        numeric = [name for name in names if kinds[name] == "number" and not (name[-1].isalpha() and plain_years(name))]
        times = dict(zip(numeric, table.header_numbers(numeric).tolist(), strict=True)) if numeric else {}
        if len(times) == len(names) and min(times.values()) >= 20_000:
            return table.header_dates(names).tolist()
        if list(times.values()) == list(range(len(names))) and np.ptp(values[:, 0]) > 0:
            raise _NoDates(f"The header of {table.source} counts 0, 1, 2, ..., which cannot be its dates. {remedy}.")
        return [times.get(name, name) for name in names]
    return names
