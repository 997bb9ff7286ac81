"""Read a sheet of an Excel workbook."""

import io
import re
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
from rrisk.tables.sources import NOT_CALCULATED, listed

Rows = Callable[[], Iterable[Iterable[Any]]]
# The end of a formula in a sheet's XML, and the value after it, if any.
_STORED_VALUE = re.compile(rb"<(?:/(?:\w+:)?f|(?:\w+:)?f(?: [^>]*)?/)>\s*(?:<(?:\w+:)?v>([^<]*))?")


def read_xlsx(content: bytes, name: str, options: ReadOptions) -> Table:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(entry.file_size for entry in archive.infolist())
    require_memory(3 * unpacked, f"Reading {name}", "Save the sheet as CSV or Parquet.")

    def load(data_only: bool) -> list[Any]:
        sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs write wrong ones, which would cut rows off.
        return sheets

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not affect values.
        stored = load(data_only=True)
        rows: dict[str, Rows] = {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in stored}
        if fillers := _fillers(archive):
            written = zip(stored, load(data_only=False), strict=True)
            rows = {sheet.title: partial(_marked_rows, sheet, formulas, fillers) for sheet, formulas in written}
        return _table(rows, [sheet.title for sheet in stored if sheet.sheet_state == "visible"], name, options)


def _fillers(archive: zipfile.ZipFile) -> tuple[int | None, ...]:
    """What stands in this workbook for a formula's value that was never calculated; () if there is no such formula.

    openpyxl writes no value. XlsxWriter writes 0 for every formula, and asks Excel to calculate on loading.
    """
    parts = (archive.read(entry) for entry in archive.namelist() if entry.startswith("xl/worksheets/"))
    values = {value for part in parts for value in _STORED_VALUE.findall(part)}
    if values == {b"0"} and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"):
        return (0,)
    return (None,) if b"" in values else ()


def _marked_rows(values: Any, formulas: Any, fillers: tuple[int | None, ...]) -> Iterator[list[Any]]:
    """A sheet's rows, with `NOT_CALCULATED` for such formulas. One that gave an empty text has the type "str"."""
    for stored, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            NOT_CALCULATED if own.data_type == "f" and cell.value in fillers and cell.data_type != "str" else cell.value
            for cell, own in zip(stored, written, strict=True)
        ]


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
