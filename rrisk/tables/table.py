"""A table whose cells become numbers, dates or text when asked, with errors that name the row and column.

A file and a DataFrame both become a `Table`, so that one set of rules serves both.
"""

import copy
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from rrisk.core.checks import Array, choice, count, require_memory
from rrisk.core.errors import InputError
from rrisk.core.text import printable
from rrisk.tables.cells import Cells, distinct_numbers, distinct_texts, spread
from rrisk.tables.names import listed
from rrisk.tables.spelling import CALCULATE, NOT_CALCULATED, Dates, Marks, is_missing, to_dates, to_numbers, trimmed

SMALLER = "Keep only the rows and columns that you need, or use a machine with more memory."
_TIMES = ("datetime64", "datetime", "date", "period", "time", "timedelta64", "timedelta")  # As pandas infers them.
# Punctuation is awkward on a command line, so each mark has a name too.
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " ", "none": ""}
_DECIMALS = {"point": ".", "dot": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class ReadOptions:
    """None means "detect it". On the command line these are `data.sheet`, `data.delimiter` and so on."""

    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            mark = _DELIMITERS.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(mark) > 1 or not mark.isascii() or mark.isalnum() or mark in ('"', "\r", "\n", "\0"):
                raise InputError(
                    f"data.delimiter cannot be {mark!r}. Give comma, semicolon, tab, pipe, space, another single mark, "
                    "or none for one column."
                )
            object.__setattr__(self, "delimiter", mark)
        if self.decimal is not None:
            if str(self.decimal).lower() not in _DECIMALS:
                raise InputError(f"data.decimal cannot be {self.decimal!r}. Give point or comma.")
            object.__setattr__(self, "decimal", _DECIMALS[self.decimal.lower()])
        if self.encoding is not None:
            object.__setattr__(self, "encoding", str(self.encoding))
            try:
                "a".encode(str(self.encoding))
            except (LookupError, ValueError):
                raise InputError(f"data.encoding cannot be {self.encoding!r}. Give one like utf-8 or cp1250.") from None
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError(f"data.header cannot be {self.header!r}. Give true or false; data.skip_rows skips titles.")
        if self.skip_rows is not None:
            object.__setattr__(self, "skip_rows", count("data.skip_rows", self.skip_rows, at_least=0))
        if self.date_order is not None:
            order = choice("data.date_order", str(self.date_order).lower(), ("dmy", "mdy"))
            object.__setattr__(self, "date_order", order)


class Table:
    """What `read_table` returns. Rows count from 0 over the data alone; `where` gives their place in the file.

    `columns` are distinct names: "1", "2", ... without a header. `notes` says what was skipped or assumed, and may
    grow as numbers are read, so pass it on last.
    """

    def __init__(
        self,
        source: str,
        header: Sequence[str] | None,
        cells: Sequence[Cells],
        rows: Any,
        options: ReadOptions,
        notes: Sequence[str] = (),
        delimiter: str = "",
    ) -> None:
        self.source = source
        self.notes = tuple(notes)
        self.has_header = header is not None
        self.columns = tuple(str(number + 1) for number in range(len(cells))) if header is None else self._named(header)
        self._header = dict(zip(self.columns, header or self.columns, strict=True))
        self._cells = dict(zip(self.columns, cells, strict=True))
        self._rows = rows
        self._delimiter = delimiter
        self._decimal = options.decimal
        self._date_order = options.date_order
        self._note_commas()

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"Table({self.source}: {len(self):,} rows of {listed(self.columns)})"

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that the table has, whatever its case, spaces and underscores."""
        for name in map(str, names):
            if name in self._cells:
                return name
            found = [column for column in self.columns if _key(column) == _key(name)]
            if len(found) > 1:
                raise InputError(
                    f"{name!r} could mean {listed(found)} in {self.source}. Spell it exactly, or rename one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str) -> str:
        if (found := self.find(name)) is not None:
            return found
        close = get_close_matches(str(name), self.columns, n=1)
        hint = (
            f" Did you mean {close[0]!r}?" if close else "" if self.has_header else " It has no header (data.header)."
        )
        raise InputError(f"{self.source} has no column {name!r}. Choose from: {listed(self.columns, 30)}.{hint}")

    def kind(self, column: str) -> str:
        """One of "number", "date", "text" and "empty". Numbers with some bad cells among them are still "number"."""
        return self._cells[self.require(column)].kind

    def where(self, row: int) -> str:
        """Like "row 7 of losses.csv", as a spreadsheet counts."""
        return f"row {self._rows[row]} of {self.source}"

    def numbers(self, columns: str | Sequence[str], allow_missing: bool = False) -> Array:
        """A matrix from a list of columns, or a vector from one name. Gaps are NaN, if allowed."""
        if isinstance(columns, str):
            name = self.require(columns)
            return self._convert(self._cells[name], self._place(name), allow_missing).copy()
        require_memory(8 * len(self) * len(columns), f"The numbers in {self.source}", SMALLER)
        values = np.empty((len(self), len(columns)), order="F")
        for target, name in zip(values.T, map(self.require, columns), strict=True):
            target[:] = self._convert(self._cells[name], self._place(name), allow_missing)
        return values

    def dates(self, column: str) -> Dates:
        """Days, as datetime64[D]. Numbers such as 20240325 and spreadsheet day counts are dates too."""
        name = self.require(column)
        texts, codes = self._cells[name].distinct()
        place = self._place(name)
        return to_dates(texts, self._date_order, lambda code: place(int(np.argmax(codes == code))))[codes]

    def text(self, column: str) -> NDArray[np.object_]:
        """An array of trimmed strings, "" where a cell is empty."""
        texts, codes = self._cells[self.require(column)].distinct()
        return np.array(texts, dtype=object)[codes]

    def labels(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column's distinct cells, as numbers or as text, and each row's position among them."""
        cells = self._cells[self.require(column)]
        if cells.codes is None and not np.isnan(stored := cells.numbers(".")).any():
            return distinct_numbers(stored)
        if cells.kind == "number" and not cells.matching(r"^0\d|\d{16}").any():
            with suppress(InputError):  # Whole numbers such as 1,000 or 7.0 are the same labels as 1000 and 7.
                if ((values := self.numbers(column)) == np.round(values)).all():
                    return distinct_numbers(values)
        return distinct_texts(*cells.distinct())

    def combinations(self, columns: Sequence[str]) -> np.ndarray:
        """For each row, the number of its combination of these columns' labels, counting from 0 in their order."""
        codes = np.zeros(len(self), dtype=np.int64)
        for labels, own in map(self.labels, columns):
            codes = distinct_numbers(codes * len(labels) + own)[1].astype(np.int64)
        return codes

    def take(self, rows: np.ndarray) -> Self:
        """The table with only these rows, which keep their places in messages."""
        with suppress(InputError):  # The whole file is the better witness of its decimal mark.
            self._mark()
        part = copy.copy(self)
        part._cells = {name: cells.take(rows) for name, cells in self._cells.items()}
        part._rows = np.asarray(self._rows)[rows]
        return part

    def rows_matching(self, column: str, pattern: str) -> NDArray[np.intp]:
        """The rows whose text matches a regular expression in full, in any case."""
        return np.flatnonzero(self._cells[self.require(column)].matching(f"(?i)^(?:{pattern})$"))

    def header_kind(self, column: str) -> str:
        """The kind of the column's header cell: a table of paths has dates or times there."""
        return self._header_cells([column]).kind if self.has_header else "empty"

    def header_numbers(self, columns: Sequence[str]) -> Array:
        cells = self._header_cells(columns)
        # A header is often spelled by a program, whatever the mark below it, and 1.125 there is not a thousand.
        mark = "," if cells.matching(",").any() and not cells.matching(r"\.").any() else "."
        return self._convert(cells, self._header_place(columns), False, mark)

    def header_dates(self, columns: Sequence[str]) -> Dates:
        texts = [self._header[self.require(name)] for name in columns]
        return to_dates(texts, self._date_order, self._header_place(columns))

    def _named(self, header: Sequence[str]) -> tuple[str, ...]:
        names: dict[str, None] = {}
        repeats: Counter[str] = Counter()
        for position, cell in enumerate(header, 1):
            name = wanted = unicodedata.normalize("NFC", cell) or f"Unnamed: {position}"
            while name in names:
                repeats[wanted] += 1
                name = f"{wanted} ({repeats[wanted] + 1})"
            names[name] = None
        if repeats:
            first = next(iter(repeats))
            self.notes += (
                f"{self.source} repeats the name {listed(list(repeats))}. The second is called {first} (2).",
            )
        return tuple(names)

    def _place(self, column: str) -> Callable[[int], str]:
        return lambda row: f"Row {self._rows[row]}, column {column!r} of {self.source}"

    def _header_place(self, columns: Sequence[str]) -> Callable[[int], str]:
        return lambda index: (
            f"The header of column {self.columns.index(self.require(columns[index])) + 1} of {self.source}"
        )

    def _header_cells(self, columns: Sequence[str]) -> Cells:
        if not self.has_header:
            raise InputError(f"{self.source} seems to have no header. If its first row is one, give data.header=true.")
        return Cells.of_text(trimmed([self._header[self.require(name)] for name in columns]))

    def _convert(self, cells: Cells, place: Callable[[int], str], allow_missing: bool, mark: str = "") -> Array:
        if cells.codes is not None:
            mark = mark or self._mark()
        values = cells.numbers(mark)
        bad = ~np.isfinite(values)
        if allow_missing and bad.any():
            bad &= np.isinf(values) | (False if cells.codes is None else ~is_missing(cells.texts)[cells.codes])
        if bad.any():
            rows = np.flatnonzero(bad)
            more = f" The column has {len(rows) - 1:,} more such cell{'s' * (len(rows) > 2)}." if len(rows) > 1 else ""
            raise InputError(f"{place(int(rows[0]))} {_complaint(cells.text(rows[0]), mark)}{more}")
        if len(cells.currencies) > 1:
            first, second, *_ = cells.currencies
            row = int(np.argmax(cells.matching(re.escape(second))))
            raise InputError(f"{place(row)} is in {second}, and others are in {first}. Use one currency.")
        return values

    def _mark(self) -> str:
        """The decimal mark, which is one for the whole file."""
        if self._decimal is None:
            spelled = {name: cells for name, cells in self._cells.items() if cells.codes is not None}
            texts = [cells.texts for cells in spelled.values() if cells.kind == "number"] or [trimmed([])]
            probe = pa.concat_arrays([column.take(spread(len(column))) for column in texts])
            self._decimal = Marks.of(probe).proven(self._delimiter) or self._likely_mark(
                Marks.of(pa.concat_arrays(texts))
            )
            self._note_commas()
        return self._decimal

    def _note_commas(self) -> None:
        if self._decimal == ",":
            self.notes += (f"Read {self.source} with decimal commas.",)

    def _likely_mark(self, marks: Marks) -> str:
        if proven := marks.proven(self._delimiter):
            return proven
        if not marks.open_points and not marks.open_commas:
            return "."
        example = (marks.open_commas or marks.open_points)[0]
        if self._delimiter == "," and not marks.commas:
            usual = True
        else:
            usual = self._delimiter != ";" and not (marks.open_commas or marks.commas or marks.whole)
        if not usual:
            name, cells = next(
                (n, c) for n, c in self._cells.items() if c.codes is not None and c.texts.index(example).as_py() >= 0
            )
            row = int(np.argmax(cells.codes == cells.texts.index(example).as_py()))
            raise InputError(
                f"{self._place(name)(row)} is {example!r}, and the file does not show whether that mark separates "
                "decimals or thousands. Give data.decimal=point or data.decimal=comma."
            )
        if marks.open_commas or marks.whole or self._delimiter != ",":
            value = to_numbers(trimmed([example]), ".")[0]
            self.notes += (f"Read {example!r} in {self.source} as {value:g}. If it is not, give data.decimal=comma.",)
        return "."


def _key(name: str) -> str:
    return re.sub(r"[\s_]|(?<=\D)[-.](?=\D)|^#(?=.)", "", unicodedata.normalize("NFKC", printable(name)).casefold())


def _complaint(text: str, mark: str) -> str:
    if not text:
        return "is empty. Fill in the value, 0 if that is meant, or remove the row."
    if text == NOT_CALCULATED:
        return f"is a formula with no stored value. {CALCULATE}"
    shown = repr(text if len(text) <= 40 else text[:37] + "...")
    if is_missing(trimmed([text]))[0]:
        return f"is {shown}, a missing value. Fill it in, with 0 if that is meant, or remove the row."
    if mark and np.isfinite(to_numbers(trimmed([text]), "," if mark == "." else ".")[0]):
        name = "point" if mark == "." else "comma"
        return f"is {shown}, but the file is read with a decimal {name}. Correct the cell, or give data.decimal."
    return f"is {shown}, not a finite number. Correct the cell or remove the row."


class Frame(Table):
    """A DataFrame as a table. An index that labels the rows counts as further columns, which are never risks."""

    source = "the DataFrame"

    def __init__(self, frame: pd.DataFrame) -> None:
        index = _index_labels(frame)
        names = [*map(str, frame.columns), *index]
        columns = [*(column for _, column in frame.items()), *map(pd.Series, index.values())]
        super().__init__(self.source, names, list(map(Cells.of_series, columns)), range(len(frame)), ReadOptions())
        self._decimal = ""  # Amounts left as text, such as "1,234", are numbers gone wrong.
        self._kinds = dict.fromkeys(index, "index")
        for name, column in zip(names, columns, strict=True):
            if pd.api.types.infer_dtype(column) in _TIMES and column.notna().any():
                self._kinds[name] = "date"

    def kind(self, column: str) -> str:
        return self._kinds.get(column) or super().kind(column)

    def where(self, row: int) -> str:
        return f"row {self._rows[row]} (counting from 0) of the DataFrame"

    def _place(self, column: str) -> Callable[[int], str]:
        return lambda row: f"Row {self._rows[row]} (counting from 0) of column {column!r}"

    def _named(self, header: Sequence[str]) -> tuple[str, ...]:
        if len(set(header)) < len(header):
            raise InputError(f"The DataFrame has the columns {listed(header)}. Give each a different name.")
        return tuple(header)


def _index_labels(frame: pd.DataFrame) -> dict[str, pd.Index]:
    found = {}
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        title = "index" if name is None else str(name)
        if (name is not None or labels.dtype.kind not in "iu") and title not in map(str, frame.columns):
            found[title] = labels
    return found
