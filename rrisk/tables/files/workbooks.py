"""Read a sheet of an Excel workbook."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import partial
from itertools import islice, zip_longest
from typing import Any

from rrisk.core.checks import require_memory
from rrisk.core.errors import InputError
from rrisk.tables.files.body import tidy
from rrisk.tables.files.cells import Cells, spelled
from rrisk.tables.files.layout import HEAD_ROWS, find_layout
from rrisk.tables.files.options import ReadOptions
from rrisk.tables.files.spelling import Content, contents, trimmed
from rrisk.tables.files.table import Table
from rrisk.tables.sources import listed

Rows = Callable[[], Iterable[Iterable[Any]]]


def read_xlsx(content: bytes, name: str, options: ReadOptions) -> Table:
    import openpyxl

    unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    require_memory(3 * unpacked, f"Reading {name}", "Save the sheet as CSV or Parquet.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not affect values.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write wrong ones, which would cut rows off.
        sheets: dict[str, Rows] = {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets}
        return _table(
            sheets, [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"], name, options
        )


def read_xls(content: bytes, name: str, options: ReadOptions) -> Table:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    sheets: dict[str, Rows] = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    return _table(sheets, [sheet.name for sheet in book.sheets() if not sheet.visibility], name, options)


def pick(wanted: str | int, names: list[str], source: str) -> str:
    """The sheet or array with this name, or else at this position, counted from 1."""
    found = [name for name in names if name.strip().casefold() == str(wanted).strip().casefold()]
    found += [name for position, name in enumerate(names, 1) if str(position) == str(wanted)]
    if not found:
        raise InputError(f"{source} has nothing named {wanted!r}. Give data.sheet as one of: {listed(names, 30)}.")
    return found[0]


def _table(sheets: dict[str, Rows], visible: list[str], name: str, options: ReadOptions) -> Table:
    if options.sheet is not None:
        title = pick(options.sheet, list(sheets), name)
    else:
        titles = [title for title in visible if len(visible) == 1 or _has_numbers(sheets[title])]
        if len(titles) != 1:
            raise InputError(f"{name} has the sheets {listed(titles or list(sheets), 30)}. Choose one with data.sheet.")
        title = titles[0]
    source = name if len(sheets) == 1 else f"{name} (sheet {title})"
    rows = [[_cell(value) for value in row] for row in sheets[title]()]
    head = _spelled(rows[: (options.skip_rows or 0) + HEAD_ROWS])
    layout = find_layout(head, options, source)
    require_memory(30 * len(rows) * max(map(len, rows)), f"Reading {source}", "Clear the cells outside the table.")
    columns = [Cells.of_objects(cells) for cells in zip_longest(*rows[layout.start :], fillvalue="")]
    header = None if layout.header is None else head[layout.header]
    names, columns, numbers, notes = tidy(header, columns, layout.start + 1, source)
    return Table(source, names, columns, numbers, options, [*layout.notes, *notes])


def _cell(value: Any) -> str | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _spelled(rows: Iterable[Iterable[str | float]]) -> list[list[str]]:
    return [[cell if isinstance(cell, str) else spelled(cell) for cell in row] for row in rows]


def _has_numbers(rows: Rows) -> bool:
    """Whether a sheet holds more than a cover note."""
    head = _spelled(map(_cell, row) for row in islice(rows(), HEAD_ROWS))
    return sum(bool((contents(trimmed(row)) == Content.NUMBER).any()) for row in head) >= 2
