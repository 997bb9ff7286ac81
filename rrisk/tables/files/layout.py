"""Where in a sheet or text file the header is, and which of the rows and columns below it belong to the table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.core.errors import InputError
from rrisk.tables.cells import Cells
from rrisk.tables.names import TOTAL, listed
from rrisk.tables.spelling import Content, contents, is_garbled, matches, to_numbers, trimmed
from rrisk.tables.table import ReadOptions

HEAD_ROWS = 200
_UNIT = re.compile(r"[(\[].*[)\]]|in .*|[-=_ ]+|%|[kmt]? ?(eur|usd|gbp|chf|dkk|[$€£]) ?(k|m|mn|bn|'?000s?)?", re.I)
_CORNER = re.compile(r"(path|scenario|sim|simulation|sample|trial|run|id|date|time|year|tenor|name|t)s?(\b|_).*", re.I)
_FOOT_ROWS = 30
_TOTAL = rf"(?i)^{TOTAL}(?: ?\(.*\))?:?$"
_REMARK = r"(?i):|(?:\S+ ){4}|^[*(©]|^(?:end|source|notes?)\b|^[-=_`]{3}"
_STATISTIC = r"(?i)^(?:mean|average|avg|median|std|st\.? ?dev\.?|min|max|minimum|maximum|count|mittelwert):?$"


@dataclass(frozen=True)
class Layout:
    """Positions among the first rows, from 0."""

    header: int | None
    start: int
    notes: tuple[str, ...] = ()


def find_layout(rows: list[list[str]], options: ReadOptions, source: str) -> Layout:
    skip = options.skip_rows or 0
    head = _Head(rows, skip)
    if not head.rows:
        raise InputError(f"{source} is empty{f' below row {skip} (data.skip_rows)' if skip else ''}. Give it a table.")
    top = head.label_row() if options.skip_rows is None else head.rows[0]
    if top is None:
        top = head.first_full_row()
    has_header = options.header
    if has_header is None:
        has_header = head.is_header(top)
    if has_header is None:
        raise InputError(
            f"Row {top + 1} of {source} ({_quoted(head.cells[top])}) could be the header or data. "
            "Give data.header=true or data.header=false, or correct the row."
        )
    if not has_header and options.skip_rows is None:
        top = min(top, head.first_data_row())
    start = top + has_header
    while has_header and start < len(rows) and head.is_units(start):
        start += 1
    passed = [row for row in head.rows if row < start and row != top]
    notes = [f"Skipped row {row + 1} of {source}, above the data: {_quoted(head.cells[row])}." for row in passed[:3]]
    if len(passed) > 3:
        notes.append(f"Skipped {len(passed) - 3} more rows above the data.")
    if not has_header:
        notes.append(
            f"{source} has no header, so its columns are numbered. If row {top + 1} is one, give data.header=true."
        )
    elif options.header is None and not head.is_labels(top):
        notes.append(f"Took row {top + 1} of {source} for the header. If it is data, give data.header=false.")
    return Layout(top if has_header else None, start, tuple(notes))


def _quoted(cells: np.ndarray) -> str:
    text = " | ".join(filter(None, cells))
    return repr(text if len(text) <= 60 else text[:57] + "...")


class _Head:
    """The first rows, with what each cell holds and what each column usually holds."""

    def __init__(self, rows: list[list[str]], skip: int) -> None:
        width = max(map(len, rows), default=0)
        texts = trimmed([cell for row in rows for cell in (*row, *[""] * (width - len(row)))])
        self.cells = np.array(texts.to_pylist(), dtype=object).reshape(len(rows), width)
        self.content = contents(texts).reshape(len(rows), width)
        self.filled = self.content != Content.BLANK
        self.rows = [row for row in range(skip, len(rows)) if self.filled[row].any()]
        valued = np.isin(self.content, (Content.NUMBER, Content.DATE))
        body = [row for row in self.rows if valued[row].any() and not self._first(row).startswith("# ")]
        self.body = body[1:] or body  # The first may be a header of numbers.
        numbers, dates, words = ((self.content[self.body] == kind).sum(axis=0) for kind in list(Content)[2:])
        self.usual = np.where(dates > numbers, Content.DATE, Content.NUMBER)
        self.value_columns = (numbers + dates > 0) & (numbers + dates >= words)
        fitting = self.content == self.usual
        self.values = (fitting & self.value_columns).sum(axis=1)
        self.labels = (~fitting & (self.content > Content.MISSING) & self.value_columns).sum(axis=1)
        self.usual_count = np.median(self.filled[self.body or self.rows].sum(axis=1)) if self.rows else 0

    def label_row(self) -> int | None:
        """The row of words that names the columns: the fullest one above the data, and of those the last."""
        if not self.value_columns.any():
            return max(self.rows, key=lambda row: self.filled[row].sum())
        found: list[int] = []
        for row in self.rows[self._preamble() :]:
            if found and self._is_spoilt_data(row):
                break
            if self.is_labels(row) and self._spans(row):
                found.append(row)
            elif self._is_data(row) and (found or self.filled[row].sum() >= self.usual_count):
                break
        found = [row for row in found if not self.is_units(row)] or found[:1]
        covered = self.filled[self.body].any(axis=0)
        return max(found[::-1], key=lambda row: (self.filled[row] & covered).sum(), default=None)

    def first_full_row(self) -> int:
        rows = (row for row in self.rows if self._spans(row) and not self._is_remark(row))
        return min(next(rows, self.rows[-1]), self.first_data_row(full=True))

    def first_data_row(self, full: bool = False) -> int:
        least = self.usual_count if full else 0
        rows = (row for row in self.rows if self._is_data(row) and self.filled[row].sum() >= least)
        return next(rows, self.rows[0])

    def is_labels(self, row: int) -> bool:
        return bool(self.labels[row] > self.values[row] or not self.value_columns.any())

    def is_units(self, row: int) -> bool:
        cells = self.cells[row][self.value_columns & self.filled[row]]
        amounts = self.cells[row][self.content[row] == Content.NUMBER]  # (12) is a negative, and (000) a unit.
        if any(cell not in ("(000)", "('000)") for cell in amounts):
            return False
        return any(cell != "-" for cell in cells) and all(_UNIT.fullmatch(cell) for cell in cells)

    def is_header(self, row: int) -> bool | None:
        """Whether the top row of the table is its header; None if that cannot be told."""
        if self.is_labels(row):
            return True
        below = [other for other in self.body if other > row]
        columns = np.flatnonzero((self.content[row] == Content.NUMBER) & self.value_columns)
        if not below or not columns.size:
            return None if self.labels[row] else False
        top = self._numbers([row], columns)[0]
        rest = self._numbers(below, columns)
        rising = bool((np.diff(top) > 0).all())
        if rising and self._has_corner(row, below, columns[0]):
            return True
        if self.labels[row]:
            return None
        if not rising or (top != np.round(top)).any():
            return False
        if len(top) > 1 and top[0] >= 1900 and top[-1] <= 2100:
            return bool(((rest < 1800) | (rest > 2200)).mean() > 0.9)
        # pandas names columns 0, 1, 2, ... and writes the numbers below them with a decimal point.
        counts = top[0] in (0, 1) and (np.diff(top) == 1).all() and all(map(str.isdigit, self.cells[row, columns]))
        if not counts or any(cell.lstrip("-").isdigit() for cell in self.cells[below][:, columns].ravel()):
            return False
        if len(top) > 2:
            return True
        is_curve = (np.diff([top[0], *rest[:, 0]]) > 0).all()
        is_series = top[0] == 0 and len(below) >= 10 and self.usual_count == 1
        return None if not is_curve and (len(top) == 2 or is_series) else False

    def _has_corner(self, row: int, below: list[int], first_number: int) -> bool:
        """Whether the row starts as a header like "Path, 0.25, 0.5" does: a word or a gap over the labels."""
        corner = int(np.argmax(self.filled[below].any(axis=0)))
        if corner >= first_number:
            return False
        cell = self.cells[row, corner]
        label = self.cells[below[0], corner]
        if _CORNER.fullmatch(cell):
            return bool(re.sub(r"\d", "", cell) != re.sub(r"\d", "", label))  # "Path 1" over "Path 2" is data.
        stands_out = not cell or (self.value_columns[corner] and self.content[row, corner] == Content.TEXT)
        return bool(stands_out and self._is_index(below, corner))

    def _is_spoilt_data(self, row: int) -> bool:
        """Whether a row of words below a header is a row of data with bad cells, not a second header."""
        labels = self.filled[row] & ~self.value_columns
        recurs = (self.cells[self.body][:, labels] == self.cells[row, labels]).any()
        cells = trimmed(self.cells[row, self.value_columns].tolist())
        return bool(recurs or (is_garbled(cells) | matches(cells, r"^\d+[a-z]$")).all())

    def _first(self, row: int) -> str:
        return str(self.cells[row, np.argmax(self.filled[row])])

    def _is_remark(self, row: int) -> bool:
        first = self._first(row)
        return first.endswith(":") or (first.startswith(("# ", "//")) and not self.is_labels(row))

    def _is_data(self, row: int) -> bool:
        if self._is_remark(row) or self.labels[row]:
            return False
        return bool(self.values[row] or (self.content[row, self.value_columns] == Content.MISSING).any())

    def _spans(self, row: int) -> bool:
        """Whether the row reaches over the columns of values. The first, often an index, may have no name."""
        over = self.filled[row, self.value_columns]
        if self.filled[row].sum() == 1 and self.usual_count > 1:
            return bool(over[-1] and len(over) <= 2)
        return bool(over.sum() >= 0.6 * (len(over) - 1) and over.any()) or self.filled[row].sum() >= self.usual_count

    def _preamble(self) -> int:
        """How many rows are lines like "Currency, EUR", set off from the header by an empty row."""
        found = 0
        for count, (row, following) in enumerate(zip(self.rows[:30], self.rows[1:], strict=False), 1):
            if self.filled[row].sum() > 2 or self.content[row, np.argmax(self.filled[row])] != Content.TEXT:
                break
            set_off = (
                following > row + 1 and self.is_labels(following) and self.filled[following].sum() >= self.usual_count
            )
            if set_off and sum(other > following for other in self.body) > sum(other <= row for other in self.body):
                found = count
        return found

    def _is_index(self, rows: list[int], column: int) -> bool:
        if not self.value_columns[column] or self.usual[column] == Content.DATE:
            return True
        steps = np.diff(self._numbers(rows, np.array([column]))[:, 0])
        are_times = len(steps) >= 5 and (steps > 0).all()
        return len(rows) > 1 and bool(are_times or (steps == 1).mean() > 0.9)

    def _numbers(self, rows: list[int], columns: np.ndarray) -> np.ndarray:
        texts = trimmed(self.cells[rows][:, columns].ravel().tolist())
        with_point = to_numbers(texts, ".")
        return np.where(np.isnan(with_point), to_numbers(texts, ","), with_point).reshape(len(rows), len(columns))


def tidy(
    header: Sequence[str] | None, columns: list[Cells], first_row: int, source: str
) -> tuple[list[str] | None, list[Cells], Any, list[str]]:
    """The header and columns without margins, empty rows, comments and footers; the rows' numbers; notes."""
    size = len(columns[0]) if columns else 0
    names = [] if header is None else [" ".join(name.split()) for name in header]
    names += [""] * (len(columns) - len(names))
    columns = columns + [Cells(np.full(size, np.nan))] * (len(names) - len(columns))
    filled = np.zeros(size, dtype=np.int32)
    kept = []
    for position, cells in enumerate(columns):
        present = ~cells.blank()
        filled += present
        if present.any() or names[position]:
            kept.append(position)
    names = [names[position] for position in kept]
    columns = [columns[position] for position in kept]
    if not filled.any():
        return None if header is None else names, [cells.take(slice(0)) for cells in columns], range(0), []

    end = int(np.flatnonzero(filled)[-1]) + 1
    comments = columns[0].matching("^(?:# |//)") | (columns[0].matching(r"^#[A-Za-z]+ ") & (filled == 1))
    repeats = np.zeros(size, dtype=bool) if header is None else _repeats(names, columns)
    footer = _footer(names, columns, filled, end)
    keep = (filled > 0) & ~comments & ~repeats
    keep[footer] = False
    notes = []
    rows = np.flatnonzero(keep)
    gaps = np.flatnonzero(filled[: rows[-1]] == 0) if rows.size else rows
    for skipped, reason in (
        (gaps, "empty" if len(columns) > 1 else "empty. If that means no loss, write 0"),
        (np.flatnonzero(comments), "a comment"),
        (np.flatnonzero(repeats), "the header again"),
        (footer, "a total or remark below the data"),
    ):
        if len(skipped):
            numbers = listed([str(row + first_row) for row in skipped], 5)
            notes.append(f"Skipped row{'s' * (len(skipped) > 1)} {numbers} of {source}: {reason}.")
    if len(rows) < size:
        columns = [cells.take(rows) for cells in columns]
        kept = [position for position, cells in enumerate(columns) if names[position] or not cells.blank().all()]
        names = [names[position] for position in kept]
        columns = [columns[position] for position in kept]
    return None if header is None else names, columns, rows + first_row, notes


def _repeats(names: list[str], columns: list[Cells]) -> Any:
    """The rows that repeat the header, as in files joined end to end."""
    found = np.ones(len(columns[0]), dtype=bool)
    for name, cells in zip(names, columns, strict=True):
        if name and found.any():
            found &= cells.matching("^" + "".join(rf"\x{{{ord(letter):x}}}" for letter in name[:200]) + "$")
    return found & any(names) & bool((contents(trimmed(names)) == Content.TEXT).any())


def _footer(names: list[str], columns: list[Cells], filled: Any, end: int) -> list[int]:
    """The last rows, if they are labelled as totals or hold only a remark."""
    found: list[int] = []
    known = {name.casefold() for name in names if name}
    tail = np.flatnonzero(filled[:end])[-_FOOT_ROWS:]
    for before, row in zip(tail[-2::-1], tail[:0:-1], strict=False):
        texts = trimmed([cells.text(row) for cells in columns])
        content = contents(texts)
        position = int(np.argmax(content != Content.BLANK))
        if content[position] != Content.TEXT:
            break
        label = texts.slice(position, 1)
        column = columns[position]
        among_labels = column.take(tail[: len(tail) // 2]).kind == "text"
        gaps = [above for above in range(max(0, row - 6), row) if not filled[above]]
        if np.isin(content, (Content.NUMBER, Content.DATE)).any():
            # "Total" may be one of the risks in a correlation matrix, and "Max" the name of a scenario.
            is_named = {column.text(row).casefold(), column.text(before).casefold()} <= known
            in_matrix = is_named if known else among_labels and row + 2 == len(columns)
            is_statistic = matches(label, _STATISTIC)[0] and (gaps or not among_labels or len(tail) == _FOOT_ROWS)
            is_footer = not in_matrix and (matches(label, f"{_TOTAL}|:$")[0] or is_statistic)
        else:
            set_off = any((filled[gap:row] <= 1).all() for gap in gaps)
            is_stray = filled[row] == 1 < filled[before] and not among_labels
            is_footer = set_off or (position == 0 and (matches(label, _REMARK)[0] or is_stray))
        if not is_footer:
            break
        found.append(int(row))
    return found[::-1]
