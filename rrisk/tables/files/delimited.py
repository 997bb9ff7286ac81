"""Read CSV and other delimited text."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rrisk.core.errors import InputError
from rrisk.tables.files.body import tidy
from rrisk.tables.files.cells import Cells
from rrisk.tables.files.decoding import TextFile
from rrisk.tables.files.delimiters import find_delimiter, split
from rrisk.tables.files.layout import HEAD_ROWS, find_layout
from rrisk.tables.files.options import ReadOptions
from rrisk.tables.files.spelling import trimmed
from rrisk.tables.files.table import Table
from rrisk.tables.files.text_columns import read_columns

_HEAD_CHARACTERS = 500_000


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
        columns, decimal = read_columns(text, offset, delimiter, options.decimal, sample)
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

    rows = []
    ends = []
    for row in split(counted(), delimiter):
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
