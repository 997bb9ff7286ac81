"""What files and DataFrames have in common, so that one set of rules serves both."""

import copy
import re
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.text import printable

NOT_CALCULATED = "=(not calculated)"  # Stands for a workbook's formula that has no stored value.
CALCULATE = "Open the workbook in Excel or LibreOffice and save it again, or write values in place of formulas."
_INTEGER = r"0|-?[1-9][0-9]{0,17}"


class Source(Protocol):
    """Named columns of cells. `files.Table` is one, and documents the methods."""

    source: str
    columns: tuple[str, ...]
    notes: tuple[str, ...]
    has_header: bool

    def __len__(self) -> int: ...
    def require(self, name: str) -> str: ...
    def kind(self, column: str) -> str: ...
    def numbers(self, columns: Sequence[str], allow_missing: bool = False) -> Array: ...
    def dates(self, column: str) -> Any: ...
    def text(self, column: str) -> Any: ...
    def labels(self, column: str) -> tuple[np.ndarray, np.ndarray]: ...
    def take(self, rows: np.ndarray) -> Self: ...
    def rows_matching(self, column: str, pattern: str) -> Any: ...
    def where(self, row: int) -> str: ...


class Frame:
    """A DataFrame as a `Source`. An index that labels the rows counts as further columns, which are never risks."""

    source = "the DataFrame"
    has_header = True
    notes: tuple[str, ...] = ()

    def __init__(self, frame: pd.DataFrame) -> None:
        self._index = _index_labels(frame)
        self.columns = (*map(str, frame.columns), *self._index)
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"The DataFrame has the columns {listed(self.columns)}. Give each a different name.")
        self._frame = (
            frame.set_axis(self.columns[: frame.shape[1]], axis=1).reset_index(drop=True).assign(**self._index)
        )
        self._rows: Any = range(len(frame))
        self._kinds: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def require(self, name: str) -> str:
        found = (
            [name] if name in self.columns else [column for column in self.columns if folded(column) == folded(name)]
        )
        if len(found) != 1:
            raise InputError(f"The DataFrame has no column {name!r}. Choose from: {listed(self.columns, 30)}.")
        return found[0]

    def kind(self, column: str) -> str:
        if column not in self._kinds:
            self._kinds[column] = self._kind(column)
        return self._kinds[column]

    def _kind(self, column: str) -> str:
        cells = self._frame[column].dropna()
        content = pd.api.types.infer_dtype(cells)
        if cells.empty:
            return "empty"
        if content in ("datetime64", "datetime", "date", "period", "time", "timedelta64", "timedelta"):
            return "date"
        if column in self._index:
            return "index"
        if content == "boolean":
            return "text"
        if pd.api.types.is_numeric_dtype(cells):
            return "number"
        # Amounts left as text, such as "1,234", are numbers gone wrong rather than labels.
        probe = cells.iloc[:: max(1, len(cells) // 1000)].astype(str).drop_duplicates()
        if probe.str.fullmatch(r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}").mean() > 0.5:
            return "date"
        amounts = probe.str.fullmatch(r"[-+(\s$€£]*\.?\d[\d.,' ]*([eE][-+]?\d+)?[-)%$€£\s]*")
        return "number" if amounts.mean() >= 0.2 else "text"

    def numbers(self, columns: Sequence[str], allow_missing: bool = False) -> Array:
        values = np.empty((len(self), len(columns)), order="F")
        for target, name in zip(values.T, columns, strict=True):
            cells = self._frame[name]
            if cells.dtype.kind in "mMc":
                raise InputError(f"Column {name!r} of the DataFrame holds {cells.dtype}. Choose real numbers.")
            target[:] = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            if (bad := np.flatnonzero(~np.isfinite(target) & (cells.notna().to_numpy() | (not allow_missing)))).size:
                row = int(bad[0])
                raise InputError(
                    f"Row {self._rows[row]} (counting from 0) of column {name!r} is {cells.iloc[row]}, not a finite "
                    "number. Fill in the value or drop the row."
                )
        return values

    def text(self, column: str) -> Any:
        return np.array(["" if pd.isna(cell) else str(cell).strip() for cell in self._frame[column]], dtype=object)

    def dates(self, column: str) -> Any:
        from rrisk.tables.files.dates import to_dates  # The file readers import this module.

        labels, codes = self.labels(column)
        texts = [str(label) for label in labels]
        return to_dates(texts, None, lambda code: f"Column {column!r} in {self.where(int(np.argmax(codes == code)))}")[
            codes
        ]

    def labels(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        cells = self._frame[column]
        if cells.dtype.kind in "iuf" and not cells.hasnans:
            return distinct_numbers(cells.to_numpy())
        codes, found = pd.factorize(cells, use_na_sentinel=False)
        return distinct_texts(pd.Index(found).astype(str).where(pd.notna(found), "").str.strip(), codes)

    def take(self, rows: np.ndarray) -> Self:
        part = copy.copy(self)
        part._frame = self._frame.iloc[rows]
        part._rows = np.asarray(self._rows)[rows]
        return part

    def rows_matching(self, column: str, pattern: str) -> Any:
        cells = self._frame[column]
        if cells.dtype.kind != "O":
            return np.empty(0, dtype=int)
        labels, codes = self.labels(column)
        matches = pd.Series(labels).astype(str).str.fullmatch(f"(?:{pattern})", case=False).to_numpy(dtype=bool)
        return np.flatnonzero(matches[codes])

    def where(self, row: int) -> str:
        return f"row {self._rows[row]} (counting from 0) of the DataFrame"


def _index_labels(frame: pd.DataFrame) -> dict[str, pd.Index]:
    found = {}
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        title = "index" if name is None else str(name)
        if (name is not None or labels.dtype.kind not in "iu") and title not in map(str, frame.columns):
            found[title] = labels
    return found


def distinct_numbers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in rising order, as integers if they are whole, and each row's position among them."""
    if values.size and 0 <= values.min() <= values.max() <= 4 * len(values):
        whole = values.astype(np.intp)
        if (whole == values).all():  # Years and the like: counting them needs neither hashing nor sorting.
            present = np.bincount(whole) > 0
            return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[whole]
    codes, found = pd.factorize(values)  # Hashing is linear, and then only the distinct values are sorted.
    order = np.argsort(found)
    if found.dtype.kind == "f" and (found == np.round(found)).all() and np.abs(found).max(initial=0) < 2**53:
        found = found.astype(np.int64)
    ranks = np.empty(len(order), dtype=np.int32)
    ranks[order] = np.arange(len(order))
    return found[order], ranks[codes]


def distinct_texts(texts: Any, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`distinct_numbers` for the cells `texts[codes]`. Texts keep their order, unless all are plain integers."""
    spelled = pd.Series(texts, dtype=str)
    if spelled[:100].str.fullmatch(_INTEGER).all() and spelled.str.fullmatch(_INTEGER).all():
        found, merged = distinct_numbers(spelled.to_numpy().astype(np.int64))
        return found, merged[codes]
    merged, found = pd.factorize(spelled)
    return found.to_numpy(dtype=object), merged.astype(np.int32)[codes]


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def folded(name: str) -> str:
    """A name without its case, spaces and leading #, for telling whether two are the same."""
    return words(printable(name)).removeprefix("# ").replace(" ", "")


def words(name: str) -> str:
    """A name as lower-case words: ClaimID and claim_id both give "claim id"."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
