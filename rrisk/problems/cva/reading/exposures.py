"""Read exposure paths: a table of paths by dates, a NumPy array, or an ORE cube."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rrisk.core.errors import InputError
from rrisk.problems.cva.exposures import Cube
from rrisk.problems.cva.reading import ore_cubes
from rrisk.problems.cva.schedule import LONGEST_YEARS, label, plain_years
from rrisk.tables.columns import listed, words
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.files.decoding import is_gzip, opening

__all__ = ["read_exposures"]

STREAMED_BYTES = 50e6  # of text; a larger ORE cube is never held whole
_PATH_LABEL = re.compile(
    r"((path|scenario|scen|sim|simulation|sample|trial|run|row)s?( (id|no|nr|number|#))?|id|no|#|index)"
)


def read_exposures(
    path: str | Path,
    *,
    netting_set: str | None = None,
    dates: Sequence[Any] | None = None,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    options: ReadOptions | None = None,
) -> Cube:
    """The paths in a file, to pass to `rrisk.CVA`. A .npy file is mapped rather than loaded.

    An ORE cube with several netting sets needs `netting_set`. A table has a row for each path, and its header gives
    the dates unless `dates` does. `columns` picks the exposures in it, and `weights` names the paths' weights.
    """
    options = options or ReadOptions()
    for_tables = any(given is not None for given in (dates, columns, weights))
    with opening(path) as file:
        size = file.stat().st_size * (4 if is_gzip(file) else 1)
        if size > STREAMED_BYTES and not for_tables and ore_cubes.is_as_ore_wrote_it(file):
            return ore_cubes.cube_from_stream(file, netting_set)
        if all(given is None for given in (netting_set, columns, weights, options.header)):
            with suppress(ValueError, EOFError):  # The table reader says what is wrong with such a file.
                if (array := np.lib.format.open_memmap(file, mode="r")).ndim == 2:
                    return Cube(array, dates, notes=(f"Used {len(array):,} paths of {file.name}.",))
    table = read_table(path, options)
    if ore_cubes.is_cube(table):
        if for_tables:
            raise InputError(
                f"{table.source} is an ORE cube, which takes no dates, columns or weights. Leave them out."
            )
        return ore_cubes.cube_from_table(table, netting_set)
    if netting_set is not None:
        raise InputError(f"{table.source} is a table of paths, with no netting sets. Leave netting_set out.")
    if not table.has_header and options.header is None and _starts_with_times(table, dates):
        table = read_table(path, replace(options, header=True))
        table.notes += (
            f"Took the first row of {table.source} for its dates. If it is a path, give data.header=false.",
        )
    return _paths(table, dates, columns, weights)


def read_path_variable(path: str | Path, exposures: Cube, options: ReadOptions | None = None) -> Any:
    """Another variable on the same paths and dates, in any layout that exposures may have."""
    try:
        found = read_exposures(path, options=options)
    except _NoDates:
        return read_exposures(path, dates=exposures.dates, options=options).values
    if found.dates is not None and exposures.dates is not None:
        for theirs, ours in zip(found.dates, np.atleast_1d(np.asarray(exposures.dates, dtype=object)), strict=False):
            if label(plain_years(theirs) or theirs) != label(plain_years(ours) or ours):
                raise InputError(f"{path} has the date {theirs} where the exposures have {ours}. Give the same dates.")
    return found.values


class _NoDates(InputError):
    """The table's header does not hold its dates."""


def _starts_with_times(table: Table, dates: Sequence[Any] | None) -> bool:
    """Whether a first row of bare numbers is the dates given, or else looks like dates where the paths do not."""
    values = table.numbers([name for name in table.columns if table.kind(name) == "number"], allow_missing=True)[:200]
    if len(values) < 2 or not values.size:
        return False
    if dates is not None:
        return values[0].tolist() == [plain_years(date) for date in np.atleast_1d(dates)]
    like_times = (np.diff(values) > 0).all(1) & (values[:, 0] >= 0) & (values[:, -1] <= LONGEST_YEARS)
    return bool(values.shape[1] > 2 and like_times[0] and like_times[1:].mean() < 0.02)


def _paths(table: Table, dates: Any, columns: Sequence[str] | None, weights: str | None) -> Cube:
    if not len(table):
        raise InputError(f"{table.source} has no rows. Give a row for each path.")
    weights = None if weights is None else table.require(weights)
    if columns is None:
        names = [name for name in table.columns if name != weights and not _is_label(table, name)]
    else:
        names = [table.require(name) for name in columns]
    if table.kind(table.columns[0]) == "date" and columns is None:
        raise InputError(f"{table.source} has dates down its first column. Give a row a path and a column a date.")
    if not names:
        raise InputError(f"{table.source} has no column of exposures. Give a row a path and a column a date.")
    values = table.numbers(names)
    if dates is None:
        dates = _header_dates(table, names, values)
    elif np.size(dates) != len(names):
        raise InputError(
            f"There are {np.size(dates)} dates for the {len(names)} columns {listed(names)} of {table.source}. Give a "
            "date for each, or pick the exposures with data.columns."
        )
    first, last = (label(date) for date in np.atleast_1d(np.asarray(dates, dtype=object))[[0, -1]])
    unit = " years" * (plain_years(last) is not None and last[-1].isdigit())
    notes = [f"Used {len(values):,} paths of {table.source}, at {len(names)} dates from {first} to {last}{unit}."]
    if skipped := [name for name in table.columns if name not in names and name != weights]:
        notes.append(f"Skipped column{'s' * (len(skipped) > 1)} {listed(skipped)}.")
    shares = None if weights is None else table.numbers(weights)
    return Cube(values, dates, weights=shares, notes=(*notes, *table.notes))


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
    remedy = "Give them as problem.dates=[...], in years (in Python, dates=)"
    if not table.has_header:
        raise _NoDates(f"{table.source} has no header with dates. {remedy}, or data.header=true if row 1 holds them.")
    kinds = {name: table.header_kind(name) for name in names}
    for name in names:
        if kinds[name] not in ("number", "date") and plain_years(name) is None:
            raise _NoDates(
                f"The header {name!r} in {table.source} is not a date such as 0.5, 6M or 2030-06-28. If that column is "
                f"no exposure, use data.weights or data.columns. If the header has no dates: {remedy}."
            )
    if "date" in kinds.values():
        return table.header_dates(names).tolist()
    numeric = [name for name in names if kinds[name] == "number" and not (name[-1].isalpha() and plain_years(name))]
    times = dict(zip(numeric, table.header_numbers(numeric).tolist(), strict=True)) if numeric else {}
    if len(times) == len(names) and min(times.values()) >= 20_000:
        return table.header_dates(names).tolist()
    if list(times.values()) == list(range(len(names))) and np.ptp(values[:, 0]) > 0:
        raise _NoDates(f"The header of {table.source} counts 0, 1, 2, ..., which cannot be its dates. {remedy}.")
    return [times.get(name, name) for name in names]
