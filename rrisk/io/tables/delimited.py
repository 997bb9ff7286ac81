"""Read CSV and other delimited text: through Arrow if the rows are regular, else row by row."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rrisk.checks import require_memory
from rrisk.errors import InputError
from rrisk.io.tables.body import tidy
from rrisk.io.tables.cells import Cells
from rrisk.io.tables.decoding import SMALLER, blocks, decode, open_bytes, read_bytes
from rrisk.io.tables.delimiters import find_delimiter, split
from rrisk.io.tables.layout import HEAD_ROWS, find_layout
from rrisk.io.tables.options import ReadOptions
from rrisk.io.tables.spelling import Marks, matches, plain_pattern, trimmed
from rrisk.io.tables.table import Table

_BATCH_CELLS = 500_000


def read_delimited(file: Path, options: ReadOptions) -> Table:
    text, source = _Text(file, options.encoding), file.name
    try:
        lines = list(islice(text.lines(), (options.skip_rows or 0) + HEAD_ROWS))
        delimiter = _delimiter(lines, options, source)
        rows, ends = _head(lines, delimiter)
        layout = find_layout(rows, options, source)
        header = None if layout.header is None else rows[layout.header]
        offset = ends[layout.start - 1] if layout.start else 0
        sample = rows[layout.start :]
        if header is not None and delimiter == " " and len(header) > max(map(len, sample), default=len(header)):
            # Aligned columns may have single spaces within their names.
            names = re.split(r"\s{2,}", lines[layout.header or 0].strip(" #\r\n\ufeff"))
            header = names if len(names) == max(map(len, sample)) else header
        decimal, plain = _plain_columns(sample, delimiter, options.decimal)
        columns = _regular(text, offset, delimiter, decimal, plain) or _irregular(text, offset, delimiter)
    except csv.Error as error:
        raise InputError(f"Cannot split {source} into cells: {error}. Look for a quote that is not closed.") from None
    if header is not None:
        header = _aligned(header, columns, delimiter, layout.start + 1, source)
    names, columns, numbers, notes = tidy(header, columns, layout.start + 1, source)
    _refuse_swallowed_rows(columns, numbers, delimiter, source)
    notes = [*text.notes, *layout.notes, *notes]
    return Table(source, names, columns, numbers, replace(options, decimal=decimal), notes, delimiter)


class _Text:
    """A file as a stream of UTF-8. One that is UTF-8 already is never held in memory."""

    def __init__(self, file: Path, encoding: str | None) -> None:
        self.file, self.notes, self._content = file, [], None
        if encoding or not self._is_utf8():
            text, self.notes = decode(read_bytes(file), file.name, encoding)
            self._content = text.encode(errors="replace")
            self.size = len(self._content)
            self.cells = sum(map(self._content.count, b",;\t|\n "))
            require_memory(20 * self.cells, f"Reading {file.name}", SMALLER)

    def _is_utf8(self) -> bool:
        decoder = codecs.getincrementaldecoder("utf-8")()
        self.size = self.cells = 0
        for block in blocks(self.file):
            try:
                decoder.decode(block)
            except UnicodeError:
                return False
            if b"\0" in block or b"\x1a" in block:
                return False
            if not self.size:
                marks = max(map(block.count, (b",", b";", b"\t", b"|"))) or len(block.split())
                density = (marks + block.count(b"\n")) / len(block)
            self.size += len(block)
            self.cells = int(density * max(self.size, self.file.stat().st_size))
            require_memory(20 * self.cells, f"Reading {self.file.name}", SMALLER)
        return not decoder.getstate()[0]

    def stream(self, offset: int = 0) -> Any:
        stream = open_bytes(self.file) if self._content is None else pa.BufferReader(self._content)
        stream.read(offset)
        return stream

    def lines(self, offset: int = 0) -> Iterator[str]:
        with io.TextIOWrapper(self.stream(offset), encoding="utf-8", newline="") as lines:
            yield from lines


def _delimiter(lines: list[str], options: ReadOptions, source: str) -> str:
    if options.delimiter is not None:
        return options.delimiter
    if lines and (stated := re.fullmatch(r'\ufeff?"?sep=([,;|\t])"?\s*', lines[0], re.I)):
        return stated[1]
    lines = [line.lstrip("\ufeff") for line in lines[options.skip_rows or 0 :]]
    if "".join(lines).lstrip().startswith(("<?xml", "<html", "<!DOCTYPE", "<table", "{", "[{", "[[", "%PDF")):
        raise InputError(f"{source} is a web page, XML, JSON or PDF. Save the table as CSV or Excel (.xlsx).")
    return find_delimiter(lines, options.decimal, source)


def _head(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the byte at which each ends. A quoted cell may span lines."""
    position = 0

    def counted() -> Iterator[str]:
        nonlocal position
        for line in lines:
            position += len(line.encode())
            line = line.lstrip("\ufeff")
            yield "\n" if re.fullmatch(r'"?sep=.?"?\s*', line, re.I) else line

    rows, ends = [], []
    for row in split(counted(), delimiter):
        rows.append(["# " + row[1], *row[2:]] if delimiter == " " and row[:1] == ["#"] and row[1:] else row)
        ends.append(position)
    return rows, ends


def _plain_columns(rows: list[list[str]], delimiter: str, decimal: str | None) -> tuple[str | None, list[bool]]:
    """The decimal mark if the first rows prove it, and which columns Arrow can then convert while it reads."""
    rows = [row for row in rows if row]
    width = len(rows[0]) if rows else 0
    texts = trimmed([cell for row in rows if len(row) == width for cell in row])
    if not width:
        return decimal, []

    def plain(mark: str) -> Any:
        # Leading zeros and very long digit strings mark identifiers, whose spelling matters.
        fits = matches(texts, f"^$|{plain_pattern(mark)}") & ~matches(texts, r"^0\d+$|^\d{16,}$")
        return fits.reshape(-1, width).all(axis=0) & matches(texts, ".").reshape(-1, width).any(axis=0)

    if decimal is None:
        marks = Marks.of(texts.filter(np.tile(plain(".,"), len(texts) // width)))
        decimal = None if marks.points and marks.commas else marks.proven(delimiter)
    if decimal is None and delimiter != ",":
        return None, [False] * width
    return decimal, plain(decimal or ".").tolist()


def _regular(text: _Text, offset: int, delimiter: str, decimal: str | None, plain: list[bool]) -> list[Cells] | None:
    """The columns, or None if rows differ in length."""
    if not plain or (delimiter == " " and not all(plain)):
        return None
    names = [str(position) for position in range(len(plain))]
    for attempt in range(4):
        types = [pa.float64() if is_plain else pa.string() for is_plain in plain]
        parts: list[list[Any]] = [[] for _ in names]
        try:
            require_memory(
                (text.size + 30 * text.cells) * plain.count(False) / len(plain), f"Reading {text.file.name}", SMALLER
            )
            for batch in pyarrow.csv.open_csv(
                text.stream(offset),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=max(1 << 20, 2000 * len(names))
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter or "\x1f", newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict(zip(names, types, strict=True)), null_values=[""], decimal_point=decimal or "."
                ),
            ):
                for part, column in zip(parts, batch.columns, strict=True):
                    part.append(column)
        except pa.ArrowInvalid as error:
            failed = re.match(r"In CSV column #(\d+)", str(error))
            if not failed or delimiter == " ":
                return None
            plain = [is_plain and attempt < 2 and position != int(failed[1]) for position, is_plain in enumerate(plain)]
            continue
        columns = [_cells(pa.chunked_array(parts.pop(0), kind)) for kind in types]
        pa.default_memory_pool().release_unused()
        # Arrow takes a quote after a space for text.
        spaced = any(cells.codes is not None and matches(cells.texts, '^"').any() for cells in columns)
        return None if spaced else columns
    return None


def _cells(column: Any) -> Cells:
    if column.type == pa.string():
        return Cells.of_text(column)
    values = column.to_numpy()
    if np.count_nonzero(np.isnan(values)) == column.null_count:
        return Cells(values)
    # A row that says NaN is missing data, unlike an empty row.
    written = np.isnan(values) & column.is_valid().to_numpy()
    return Cells(values, written.astype(np.int32), trimmed(["", "NaN"]))


def _irregular(text: _Text, offset: int, delimiter: str) -> list[Cells]:
    require_memory(text.size + 30 * text.cells, f"Reading {text.file.name}", SMALLER)
    rows = split((line.lstrip("\ufeff") for line in text.lines(offset)), delimiter)
    parts: list[list[Any]] = []
    size = 0
    while batch := list(islice(rows, max(100, _BATCH_CELLS // max(len(parts), 50)))):
        if delimiter == " ":
            batch = [[" ".join(row)] if row[:1] == ["#"] else row for row in batch]
        width = max(len(parts), *map(len, batch))
        require_memory(20 * (width - len(parts)) * (size + len(batch)), f"Reading {text.file.name}", SMALLER)
        parts += [[pa.nulls(size, pa.string())] for _ in range(width - len(parts))]
        for part, cells in zip_longest(parts, zip_longest(*batch)):
            part.append(pa.array(cells or [None] * len(batch), pa.string()))
        size += len(batch)
    return [Cells.of_text(pa.chunked_array(parts.pop(0))) for _ in range(len(parts))]


def _aligned(header: list[str], columns: list[Cells], delimiter: str, first_row: int, source: str) -> list[str]:
    """The header, once it is sure that each name stands over its own column."""
    header = trimmed(header).to_pylist()
    header[0] = re.sub(r"^# +(?=\S)", "", header[0]) if not header[0].lower().startswith("# of") else header[0]
    if delimiter == " " and len(header) > len(columns) > 0:
        raise InputError(
            f"The header of {source} has {len(header)} words for {len(columns)} columns. Put names that have spaces in "
            "quotes, or skip the row with data.skip_rows."
        )
    if len(columns) <= len(header):
        return header
    remarks = columns[0].matching(r"^# |^[^\d]*:|[a-z] [a-z]+ [a-z]")
    beyond = np.any([~cells.blank() for cells in columns[len(header) :]], axis=0) & ~remarks
    if not beyond.any():
        return header
    first = columns[0]
    if len(columns) == len(header) + 1 and (beyond | first.blank() | remarks).all():  # R gives row names no header.
        counts = [first.text(row) for row in range(min(len(first), 20))]
        if (first.kind == "text" and columns[-1].kind == "number" and delimiter != ",") or (
            len(counts) > 2 and counts == [str(row + 1) for row in range(len(counts))] and delimiter != ","
        ):
            return ["", *header]
    raise InputError(
        f"Row {int(np.argmax(beyond)) + first_row} of {source} has more cells than the {len(header)} in the header. "
        "Put cells that contain the delimiter in quotes, or give data.delimiter or data.skip_rows."
    )


def _refuse_swallowed_rows(columns: list[Cells], numbers: Any, delimiter: str, source: str) -> None:
    """A quote that is never closed pulls the rows after it into one cell."""
    if len(columns) < 2:
        return
    mark = rf"\x{{{ord(delimiter):x}}}"
    for cells in columns:
        swallowed = cells.matching(
            rf"[\r\n](?:[^\r\n]*{mark})?[-(]?\d[\d.,]*\)?{mark}|[\r\n][^\r\n]*{mark}-?\d[\d.,]*(?:$|[\r\n])"
        )
        if swallowed.any():
            row = numbers[int(np.argmax(swallowed))]
            raise InputError(
                f"Row {row} of {source} opens a quote that runs on into the next rows. Close or remove it."
            )
