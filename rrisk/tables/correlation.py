"""Read a correlation matrix from a file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rrisk.core.checks import Array, correlation_matrix
from rrisk.core.errors import InputError
from rrisk.tables.columns import is_monotone
from rrisk.tables.files.formats import read_table
from rrisk.tables.names import listed
from rrisk.tables.schedules import plain_years
from rrisk.tables.table import ReadOptions, Table


def read_correlation(path: str | Path, options: ReadOptions | None = None) -> tuple[Array, tuple[str, ...] | None]:
    """A valid matrix, and its risks' names if the file has any. It may be a triangle, and in percent."""
    options = options or ReadOptions()
    table = read_table(path, options)
    if (
        not table.has_header
        and options.header is None
        and _is_count(tuple(table.text(name)[0] for name in table.columns))
        and len(table) > len(table.columns)
    ):
        table = read_table(path, replace(options, header=True))
    return correlations_in(table)


def correlations_in(table: Table) -> tuple[Array, tuple[str, ...] | None]:
    size = len(table)
    labels = None
    texts = [name for name in table.columns if table.kind(name) == "text"]
    columns = [name for name in table.columns if name not in texts]
    no_tenors = [name for name in columns if tenor_years(name) is None]
    if size and len(columns) == size + 1 and (not texts or len(no_tenors) == 1):
        label = no_tenors[0] if len(no_tenors) == 1 else columns[0]
        columns.remove(label)
        labels = _labels(table, label, columns)
    elif texts and (texts[0] == table.columns[0] or any(map(table.find, table.text(texts[0])))):
        labels = _labels(table, texts[0], columns)
    if not size or len(columns) != size:
        raise InputError(
            f"{table.source} has {size} rows and {len(columns)} columns of numbers. A correlation matrix has one of "
            "each for every risk. Check the file, or give data.header or data.skip_rows."
        )
    matrix = table.numbers(columns, allow_missing=True)
    rows = np.arange(size)
    if labels and table.has_header:
        rows = _row_order(table, labels, columns)
    matrix = _completed(matrix[rows], table, rows, columns)
    if np.allclose(np.diag(matrix), 100, rtol=0, atol=1e-4):
        matrix = matrix / 100
    if (unequal := np.argwhere(np.abs(matrix - matrix.T) > 1e-6)).size:
        row, column = unequal[0]
        raise InputError(
            f"The matrix is not symmetric: {table.where(rows[row])} has {matrix[row, column]:g} in column "
            f"{columns[column]!r}, and its mirror is {matrix[column, row]:g}. Make them equal, or leave one half empty."
        )
    try:
        matrix = correlation_matrix(matrix, size)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    names = tuple(columns) if table.has_header else labels
    return matrix, None if names is None or _is_count(names) else names


def _is_count(names: tuple[str, ...]) -> bool:
    return any(names == tuple(str(first + offset) for offset in range(len(names))) for first in (0, 1))


def _labels(table: Table, column: str, columns: list[str]) -> tuple[str, ...] | None:
    labels = tuple(table.text(column))
    if _is_count(labels) and not (table.has_header and _are_tenors(table, labels, columns)):
        return None
    is_named = table.has_header and (all(map(table.find, labels)) or _are_tenors(table, labels, columns))
    if table.kind(column) == "number" and not is_named:
        raise InputError(
            f"{table.source} has {len(table)} rows and {len(table.columns)} columns of numbers. A correlation matrix "
            "is square. Add the missing row, or if the first row is data, give data.header=false."
        )
    if "" in labels or len(set(labels)) < len(labels):
        raise InputError(f"The rows of {table.source} are named {listed(labels)}. Give each a different name.")
    return labels


def tenor_years(label: str) -> float | None:
    """The length of a tenor such as 6M, 5Y, "10 years" or a bare number of years."""
    years = plain_years(label.replace(",", "."))
    return None if years is None or years < 0 else round(years, 2)


def _are_tenors(table: Table, labels: tuple[str, ...], columns: list[str]) -> bool:
    """Whether a column of numbers names the rows: it repeats the header, or rises beside a unit diagonal."""
    tenors = [tenor_years(label) for label in labels]
    if None in tenors:
        return False
    is_repeated = set(tenors) == {tenor_years(name) for name in columns}
    diagonal = np.diag(table.numbers(columns, allow_missing=True))
    return is_repeated or (bool(np.isin(diagonal, (1, 100)).all()) and is_monotone(np.array(tenors)))


def _row_order(table: Table, labels: tuple[str, ...], columns: list[str]) -> np.ndarray:
    """For each column, the row of the same risk."""
    by_tenor = {tenor_years(column): column for column in columns if tenor_years(column) is not None}
    found = [table.find(label) for label in labels]
    if set(found) != set(columns) and {tenor_years(label) for label in labels} == by_tenor.keys():
        found = [by_tenor[tenor_years(label)] for label in labels]
    if set(found) == set(columns):
        return np.array([found.index(column) for column in columns])
    if all(name not in columns or name == column for name, column in zip(found, columns, strict=True)):
        return np.arange(len(columns))  # One side abbreviates. The diagonal of ones will confirm the order.
    raise InputError(
        f"The rows of {table.source} are {listed(labels)}, but its columns are {listed(columns)}. Use the same names."
    )


def _completed(matrix: Array, table: Table, rows: np.ndarray, columns: list[str]) -> Array:
    """The full matrix from one that may be a triangle."""
    size = len(matrix)
    upper = np.triu(np.ones((size, size), dtype=bool))
    if size > 1 and (~np.isnan(matrix) == upper[:, ::-1]).all():  # An upper triangle that lost its indentation.
        matrix = np.array([np.roll(row, shift) for shift, row in enumerate(matrix)])
    if np.isnan(np.diag(matrix)).all():
        np.fill_diagonal(matrix, 1)
    empty = np.isnan(matrix)
    if empty[~upper].all() or empty[~upper.T].all():
        matrix = np.where(empty, matrix.T, matrix)
        empty &= np.isnan(matrix) & (upper if empty[~upper].all() else upper.T)
    if empty.any():
        row, column = np.argwhere(empty)[0]
        raise InputError(
            f"Column {columns[column]!r} has no value in {table.where(rows[row])}. Fill it in, with 0 if that is meant."
        )
    return matrix
