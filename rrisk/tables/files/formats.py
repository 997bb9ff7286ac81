"""Tell a file's format by its first bytes, since names mislead, and read the typed ones: Parquet, NumPy and Excel."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrisk.core.checks import require_memory
from rrisk.core.errors import InputError
from rrisk.tables.cells import Cells, as_typed
from rrisk.tables.files.decoding import is_gzip, open_bytes, opening, read_bytes
from rrisk.tables.files.delimited import read_delimited
from rrisk.tables.files.layout import HEAD_ROWS, find_layout, tidy
from rrisk.tables.names import listed
from rrisk.tables.spelling import NOT_CALCULATED, Content, contents, trimmed
from rrisk.tables.table import SMALLER, ReadOptions, Table

_SIGNATURES = {b"PAR1": "Parquet", b"\x93NUMPY": "NumPy", b"PK\x03\x04": "Excel or NumPy", b"\xd0\xcf\x11\xe0": "Excel"}
Rows = Callable[[], Iterable[Iterable[Any]]]
# The end of a formula in a sheet's XML, and the value after it, if any.
_STORED_VALUE = re.compile(rb"<(?:/(?:\w+:)?f|(?:\w+:)?f(?: [^>]*)?/)>\s*(?:<(?:\w+:)?v>([^<]*))?")


def read_table(path: str | Path, options: ReadOptions | None = None) -> Table:
    """The table in a file. What the file leaves ambiguous is an InputError that names the option to set."""
    options = options or ReadOptions()
    with opening(path) as file:
        with open_bytes(file) as stream:
            start = stream.read(8)
        kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
        if kind is None:
            return read_delimited(file, options)
        try:
            return _read_binary(file, kind, options)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # On a damaged file the libraries raise errors of every type.
            cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
            raise InputError(
                f"Cannot read {file.name} as {kind}: {cause}. If it is damaged or has a password, save it again."
            ) from error


def _read_binary(file: Path, kind: str, options: ReadOptions) -> Table:
    if kind in ("Parquet", "NumPy"):
        reader = _read_parquet if kind == "Parquet" else _read_numpy
        return reader(read_bytes(file) if is_gzip(file) else file, file.name, options)
    content = read_bytes(file)
    if kind == "Excel":
        return _read_xls(content, file.name, options)
    entries = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if "xl/workbook.xml" in entries:
        return _read_xlsx(content, file.name, options)
    if all(entry.endswith(".npy") for entry in entries):
        return _read_numpy(content, file.name, options)
    raise InputError(f"{file.name} is a zip archive, or a workbook like .ods or .xlsb. Unpack it, or save it as .xlsx.")


def _read_parquet(content: Path | bytes, source: str, options: ReadOptions) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(content if isinstance(content, Path) else pa.BufferReader(content)) as file:
        size = file.metadata.num_rows
        names = file.schema_arrow.names
        require_memory(20 * size * len(names), f"Reading {source}", SMALLER)
        columns = file.read(use_threads=False).columns
    cells = [_from_arrow(columns.pop(0)) for _ in names]
    pa.default_memory_pool().release_unused()
    header = ["" if name.startswith("__index_level_") else name.strip() for name in names]
    return Table(source, header, cells, range(1, size + 1), options)


def _read_numpy(content: Path | bytes, source: str, options: ReadOptions) -> Table:
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as stream:
        packed = stream.read(2) == b"PK"
        size = sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()) if packed else stream.seek(0, 2)
        require_memory(3 * size, f"Reading {source}", SMALLER)
        stream.seek(0)
        try:
            loaded = np.load(stream, allow_pickle=False)
            arrays = {"": loaded}
            if packed:
                names = loaded.files if options.sheet is None else [_pick(options.sheet, loaded.files, source)]
                arrays = {name: loaded[name] for name in names}
        except ValueError as error:
            if "allow_pickle" in str(error):
                raise InputError(f"{source} holds Python objects, which are unsafe to load. Save floats.") from None
            raise
    header, columns = _columns(arrays, source)
    if header is None and options.header:
        header = [_from_numpy(column[:1]).text(0) for column in columns]
        columns = [column[1:] for column in columns]
    size = len(columns[0])
    return Table(source, header, [_from_numpy(column) for column in columns], range(1, size + 1), options)


def _columns(arrays: dict[str, Any], source: str) -> tuple[list[str] | None, list[Any]]:
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        if array.dtype.names and array.ndim == 1:
            return _columns({field: array[field] for field in array.dtype.names}, source)
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{source} holds an array of shape {array.shape}. Give a table of rows and columns.")
        if array.ndim == 2 or name in ("", "arr_0"):
            return None, list(array.reshape(len(array), -1).T)
    if not arrays or len({array.shape for array in arrays.values()}) > 1 or next(iter(arrays.values())).ndim != 1:
        shapes = listed([f"{name} {array.shape}" for name, array in arrays.items()])
        raise InputError(
            f"{source} holds the arrays {shapes}. Choose one with data.sheet, or save one for each column."
        )
    return list(arrays), list(arrays.values())


def _from_numpy(column: Any) -> Cells:
    if column.dtype.kind in "fiu":
        return Cells(column.astype(float, copy=False))
    return Cells.of_text(pa.array(column.astype(str).tolist(), pa.string()))


def _from_arrow(column: Any) -> Cells:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    is_long_id = pa.types.is_integer(column.type) and (pc.max(column).as_py() or 0) > 2**53
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and not is_long_id):
        return Cells(column.cast(pa.float64(), safe=False).to_numpy())
    if pa.types.is_decimal(column.type):
        return Cells(column.cast(pa.string()).cast(pa.float64()).to_numpy())
    if (
        pa.types.is_nested(column.type)
        or pa.types.is_duration(column.type)
        or isinstance(column.type, pa.BaseExtensionType)
    ):
        return Cells.of_text(pa.repeat(f"a value of type {column.type}", len(column)))
    return Cells.of_text(column.cast(pa.string()))


def _read_xlsx(content: bytes, name: str, options: ReadOptions) -> Table:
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


def _read_xls(content: bytes, name: str, options: ReadOptions) -> Table:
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


def _pick(wanted: str | int, names: list[str], source: str) -> str:
    """The sheet or array with this name, or else at this position, counted from 1."""
    found = [name for name in names if name.strip().casefold() == str(wanted).strip().casefold()]
    found += [name for position, name in enumerate(names, 1) if str(position) == str(wanted)]
    if not found:
        raise InputError(f"{source} has nothing named {wanted!r}. Give data.sheet as one of: {listed(names, 30)}.")
    return found[0]


def _table(sheets: dict[str, Rows], visible: list[str], name: str, options: ReadOptions) -> Table:
    if options.sheet is not None:
        title = _pick(options.sheet, list(sheets), name)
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
    return [[cell if isinstance(cell, str) else as_typed(cell) for cell in row] for row in rows]


def _has_numbers(rows: Rows) -> bool:
    """Whether a sheet holds more than a cover note."""
    head = _spelled(map(_cell, row) for row in islice(rows(), HEAD_ROWS))
    return sum(bool((contents(trimmed(row)) == Content.NUMBER).any()) for row in head) >= 2
