"""The cells below a text file's header: through Arrow if the rows are regular, else row by row."""

import re
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rrisk.core.checks import require_memory
from rrisk.tables.files.cells import Cells
from rrisk.tables.files.decoding import SMALLER, TextFile
from rrisk.tables.files.delimiters import split
from rrisk.tables.files.spelling import Marks, matches, plain_pattern, trimmed

_BATCH_CELLS = 500_000
_BYTES_PER_TEXT = 50  # Beside the characters: an offset, a code, a place in a hash table and the number.


def read_columns(
    text: TextFile, offset: int, delimiter: str, decimal: str | None, sample: list[list[str]]
) -> tuple[list[Cells], str | None]:
    """The columns from byte `offset` on, and the decimal mark if `sample`, their first rows, proves it."""
    decimal, plain = _plain_columns([row for row in sample if row], delimiter, decimal)
    for attempt in range(4 if plain and (delimiter != " " or all(plain)) else 0):
        _require_memory(text, plain.count(False) / len(plain))
        try:
            columns = _through_arrow(text.stream(offset), delimiter, decimal or ".", plain)
        except pa.ArrowInvalid as error:
            failed = re.match(r"In CSV column #(\d+)", str(error))
            if not failed or delimiter == " ":
                break
            # Further down the column is not plain after all. Keep it as text, and all columns if this goes on.
            plain = [is_plain and attempt < 2 and position != int(failed[1]) for position, is_plain in enumerate(plain)]
            continue
        if any(cells.codes is not None and matches(cells.texts, '^"').any() for cells in columns):
            break  # Arrow takes a quote after a space for text.
        return columns, decimal
    _require_memory(text, 1)
    return _row_by_row(text, offset, delimiter), decimal


def _require_memory(text: TextFile, share_of_text: float) -> None:
    require_memory((2 * text.size + _BYTES_PER_TEXT * text.cells) * share_of_text, f"Reading {text.file.name}", SMALLER)


def _plain_columns(rows: list[list[str]], delimiter: str, decimal: str | None) -> tuple[str | None, list[bool]]:
    """The decimal mark if the rows prove it, and which columns Arrow can then convert while it reads."""
    if not rows:
        return decimal, []
    width = len(rows[0])
    texts = trimmed([cell for row in rows if len(row) == width for cell in row])

    def plain(mark: str) -> Any:
        # Leading zeros and very long digit strings mark identifiers, whose spelling matters.
        fits = matches(texts, f"^$|{plain_pattern(mark)}") & ~matches(texts, r"^0\d+$|^\d{16,}$")
        return fits.reshape(-1, width).all(axis=0) & matches(texts, ".").reshape(-1, width).any(axis=0)

    if decimal is None:
        marks = Marks.of(texts.filter(np.tile(plain(".,"), len(texts) // width)))
        decimal = None if marks.points and marks.commas else marks.proven(delimiter)
    if decimal is None and (delimiter != "," or Marks.of(texts).commas):
        return None, [False] * width
    if decimal is None:
        # 987 beside 1.234 in one column hints at thousands. Keep the text, so that the whole file decides.
        dotted, whole = (
            matches(texts, cell).reshape(-1, width).any(axis=0) for cell in (r"^-?\d+\.\d{3}$", r"^-?\d+$")
        )
        if (dotted & whole & plain(".")).any():
            return None, [False] * width
    return decimal, plain(decimal or ".").tolist()


def _through_arrow(stream: Any, delimiter: str, decimal: str, plain: list[bool]) -> list[Cells]:
    types = {str(position): pa.float64() if is_plain else pa.string() for position, is_plain in enumerate(plain)}
    batches = pyarrow.csv.open_csv(
        stream,
        pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=max(1 << 20, 500 * len(types))),
        pyarrow.csv.ParseOptions(delimiter=delimiter or "\x1f", newlines_in_values=True, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], decimal_point=decimal),
    )
    columns = [_Numbers() if is_plain else _Texts() for is_plain in plain]
    for batch in batches:
        for column, part in zip(columns, batch.columns, strict=True):
            column.add(part)
    return [columns.pop(0).cells() for _ in plain]


def _row_by_row(text: TextFile, offset: int, delimiter: str) -> list[Cells]:
    rows = split((line.lstrip("\ufeff") for line in text.lines(offset)), delimiter)
    columns: list[_Texts] = []
    size = 0
    while batch := list(islice(rows, max(100, _BATCH_CELLS // max(len(columns), 50)))):
        if delimiter == " ":
            batch = [[" ".join(row)] if row[:1] == ["#"] else row for row in batch]
        added = max(0, max(map(len, batch)) - len(columns))
        require_memory(20 * added * (size + len(batch)), f"Reading {text.file.name}", SMALLER)
        columns += [_Texts(empty_rows=size) for _ in range(added)]
        for column, cells in zip_longest(columns, zip_longest(*batch)):
            column.add(pa.array(cells or [None] * len(batch), pa.string()))
        size += len(batch)
    return [columns.pop(0).cells() for _ in range(len(columns))]


class _Numbers:
    """A column that grows in place, since joining batches at the end would hold it twice."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._written_nans: list[Any] = []

    def add(self, part: Any) -> None:
        values = part.to_numpy(zero_copy_only=False)
        if np.count_nonzero(np.isnan(values)) > part.null_count:
            written = np.isnan(values) & part.is_valid().to_numpy(zero_copy_only=False)
            self._written_nans.append(np.flatnonzero(written) + len(self._bytes) // 8)
        self._bytes += values.data

    def cells(self) -> Cells:
        values = np.frombuffer(self._bytes)
        if not self._written_nans:
            return Cells(values)
        codes = np.zeros(len(values), dtype=np.int32)  # A row that says NaN is missing data, unlike an empty row.
        codes[np.concatenate(self._written_nans)] = 1
        return Cells(values, codes, trimmed(["", "NaN"]))


class _Texts:
    def __init__(self, empty_rows: int = 0) -> None:
        self._parts = [pa.nulls(empty_rows, pa.string())]

    def add(self, part: Any) -> None:
        self._parts.append(part)

    def cells(self) -> Cells:
        return Cells.of_text(pa.chunked_array(self._parts))
