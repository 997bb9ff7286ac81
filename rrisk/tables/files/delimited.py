"""Read CSV and other delimited text.

The first rows decide the delimiter, the header and which columns hold plain numbers. Arrow then reads the rest, or the
csv module if the rows are irregular. Neither guesses by itself: `csv.Sniffer` and pandas take "1,5" for two cells.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from rrisk.core.checks import require_memory
from rrisk.core.errors import InputError
from rrisk.tables.cells import Cells
from rrisk.tables.files.decoding import TextFile
from rrisk.tables.files.layout import HEAD_ROWS, find_layout, tidy
from rrisk.tables.spelling import Content, Marks, contents, matches, plain_pattern, trimmed
from rrisk.tables.table import SMALLER, ReadOptions, Table

_HEAD_CHARACTERS = 500_000
_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')
_JUDGED_CHARACTERS = 200_000
_BATCH_CELLS = 500_000
_BYTES_PER_TEXT = 50  # Beside the characters: an offset, a code, a place in a hash table and the number.


def read_delimited(file: Path, options: ReadOptions) -> Table:
    text = TextFile(file, options.encoding)
    source = file.name
    try:
        lines = _first_lines(text, options.skip_rows or 0)
        delimiter = _delimiter(lines, options, source)
        rows, ends = _head(lines, delimiter)
        layout = find_layout(rows, options, source)
        header = None if layout.header is None else rows[layout.header]
        offset = ends[layout.start - 1] if layout.start else 0
        sample = rows[layout.start :]
        if header is not None and delimiter == " " and len(header) > max(map(len, sample), default=len(header)):
            # Aligned columns may have single spaces within their names.
            phrases = re.split(r"\s{2,}", lines[layout.header or 0].strip(" #\r\n\ufeff"))
            header = phrases if len(phrases) == max(map(len, sample)) else header
        columns, decimal = _read_columns(text, offset, delimiter, options.decimal, sample)
    except csv.Error as error:
        raise InputError(f"Cannot split {source} into cells: {error}. Look for a quote that is not closed.") from None
    if header is not None:
        header = _aligned(header, columns, delimiter, layout.start + 1, source)
    names, columns, numbers, notes = tidy(header, columns, layout.start + 1, source)
    _refuse_swallowed_rows(columns, numbers, delimiter, source)
    notes = [*text.notes, *layout.notes, *notes]
    return Table(source, names, columns, numbers, replace(options, decimal=decimal), notes, delimiter)


def _first_lines(text: TextFile, skipped: int) -> list[str]:
    """Enough lines to judge the layout by: fewer if they are very long."""
    lines = []
    size = 0
    for line in islice(text.lines(), skipped + HEAD_ROWS):
        lines.append(line)
        size += len(line)
        if size > _HEAD_CHARACTERS and len(lines) > skipped + 30:
            break
    return lines


def _delimiter(lines: list[str], options: ReadOptions, source: str) -> str:
    if options.delimiter is not None:
        return options.delimiter
    if lines and (stated := re.fullmatch(r'\ufeff?"?sep=([,;|\t])"?\s*', lines[0], re.I)):
        return stated[1]
    lines = [line.lstrip("\ufeff") for line in lines[options.skip_rows or 0 :]]
    if "".join(lines).lstrip().startswith(("<?xml", "<html", "<!DOCTYPE", "<table", "{", "[{", "[[", "%PDF")):
        raise InputError(f"{source} is a web page, XML, JSON or PDF. Save the table as CSV or Excel (.xlsx).")
    return _find_delimiter(lines, options.decimal, source)


def _head(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the byte at which each ends. A quoted cell may span lines."""
    position = 0

    def counted() -> Iterator[str]:
        nonlocal position
        for line in lines:
            position += len(line.encode())
            line = line.lstrip("\ufeff")
            yield "\n" if re.fullmatch(r'"?sep=.?"?\s*', line, re.I) else line

    rows = []
    ends = []
    for row in _split(counted(), delimiter):
        rows.append(["# " + row[1], *row[2:]] if delimiter == " " and row[:1] == ["#"] and row[1:] else row)
        ends.append(position)
    return rows, ends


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
    if len(columns) == len(header) + 1 and (beyond | columns[0].blank() | remarks).all():
        # R gives row names no header. Among commas, an extra cell is more likely from an unquoted 1,234.
        labels = [columns[0].text(row) for row in range(min(len(columns[0]), 20))]
        counts = len(labels) > 2 and labels == [str(row + 1) for row in range(len(labels))]
        words = columns[0].kind == "text" and columns[-1].kind == "number"
        if labels[:2] == header[:2] or (delimiter != "," and (counts or words)):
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


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each row. A space stands for any run of blanks, and "" for a single column."""
    if delimiter != " ":
        return csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)
    return ([quoted or word for quoted, word in _WORD.findall(line)] for line in lines)


def _find_delimiter(lines: list[str], decimal: str | None, source: str) -> str:
    """The delimiter that leaves the least text that is neither a number nor a date."""
    lines = [line for line in lines if line.strip() not in ("", '""')]
    lines = lines[: max(10, int(np.searchsorted(np.cumsum([len(line) for line in lines]), _JUDGED_CHARACTERS)))]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    data = lines[len(lines) // 3 :]  # Mostly clear of titles.
    junk = {}
    for delimiter in ("\t", ";", "|", ",", "", " "):
        rows = list(_split(data, delimiter))
        if not delimiter or sum(len(row) > 1 for row in rows) >= max(1, len(rows) / (2 if delimiter == " " else 3)):
            texts = trimmed([cell for row in rows for cell in row])
            left = "".join(texts.filter(contents(texts) == Content.TEXT).to_pylist())
            junk[delimiter] = len(re.sub(r'[\s;|,"]', "", left)) + 0.01 * len(re.findall(r'[\t;|,"]', left))
    marks = [delimiter for delimiter in junk if delimiter.strip(" ")]
    best = min(marks, key=junk.__getitem__, default="")
    # Labels have spaces too, so spaces must explain much more than a real delimiter does.
    if " " in junk and junk[" "] < junk[best] * (0.5 if best else 1):
        best = " "
    if best in (";", "|") and _separates_lists(lines, best):
        return ","
    if best in (",", " ", ""):
        rival = best or " "
        if rival in junk and _all_numbers(data) and _one_column(lines, rival, decimal, source):
            return ""
        if not best and rival in junk and junk[rival] <= junk[""] and _all_numbers(data):
            return rival
    return best


def _separates_lists(lines: list[str], mark: str) -> bool:
    """Whether commas fit the header and every row, and the mark is inside cells, as in a trade's vector of P&L."""
    rows = list(_split(lines, ","))
    is_even = len(rows[0]) > 1 and all(len(row) == len(rows[0]) for row in rows)
    if not is_even or mark in lines[0] or any(mark in row[0] for row in rows):
        return False
    # A number before the first comma may be the whole part of a decimal.
    return not (contents(trimmed([row[0] for row in rows])) == Content.NUMBER).any()


def _all_numbers(lines: list[str]) -> bool:
    """Whether the lines, uncut, are numbers, give or take a bad cell or footer."""
    found = contents(trimmed(lines))
    return bool((found == Content.NUMBER).mean() >= 0.75)


def _one_column(lines: list[str], mark: str, decimal: str | None, source: str) -> bool:
    """Whether lines like "12,5" or "1 250" are one number each rather than two."""
    texts = trimmed(lines)
    is_number = contents(texts) == Content.NUMBER
    first = int(np.argmax(is_number))
    if first and len(next(_split(lines[first - 1 : first], mark))) == 1:
        return True
    if (mark == "," and (first or len(lines) < 3)) or (~is_number & matches(texts, rf"\d{mark}"))[first:].any():
        return False
    numbers = texts.filter(is_number)
    cut = Counter(len(row) for row in _split(numbers.to_pylist(), mark))
    if decimal == mark or len(cut) > 1 or matches(numbers, rf"\d[{mark}]0\d|[$€£%]").any():
        return True
    # Decimals are written to a fixed length, or else without trailing zeros.
    lengths = {len(number.rpartition(",")[2]) for number in numbers.to_pylist()}
    if mark == "," and len(lengths) > 1 and matches(numbers, r",\d*0$").any():
        return False
    raise InputError(
        f"A row of {source} like {numbers[0].as_py()!r} could be one number or several. Give data.delimiter=none or "
        f"data.delimiter={'comma' if mark == ',' else 'space'}."
    )


def _read_columns(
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
    columns: list[Any] = [_Numbers() if is_plain else [] for is_plain in plain]
    for batch in batches:
        for column, part in zip(columns, batch.columns, strict=True):
            column.append(part)
    return [columns.pop(0).cells() if is_plain else _text_cells(columns.pop(0)) for is_plain in plain]


def _text_cells(parts: list[Any]) -> Cells:
    return Cells.of_text(pa.chunked_array(parts or [[]], pa.string()))


def _row_by_row(text: TextFile, offset: int, delimiter: str) -> list[Cells]:
    rows = _split((line.lstrip("\ufeff") for line in text.lines(offset)), delimiter)
    columns: list[list[Any]] = []
    size = 0
    while batch := list(islice(rows, max(100, _BATCH_CELLS // max(len(columns), 50)))):
        if delimiter == " ":
            batch = [[" ".join(row)] if row[:1] == ["#"] else row for row in batch]
        added = max(0, max(map(len, batch)) - len(columns))
        require_memory(20 * added * (size + len(batch)), f"Reading {text.file.name}", SMALLER)
        columns += [[pa.nulls(size, pa.string())] for _ in range(added)]
        for column, cells in zip_longest(columns, zip_longest(*batch)):
            column.append(pa.array(cells or [None] * len(batch), pa.string()))
        size += len(batch)
    return [_text_cells(columns.pop(0)) for _ in range(len(columns))]


class _Numbers:
    """A column that grows in place, since joining batches at the end would hold it twice."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._written_nans: list[Any] = []

    def append(self, part: Any) -> None:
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
