"""One column of a table, kept compactly: its numbers as an array, and each distinct text once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rrisk.core.checks import Array
from rrisk.tables.spelling import CURRENCY, Content, contents, is_garbled, matches, to_numbers, trimmed

_PROBE = 2000
_INTEGER = r"0|-?[1-9][0-9]{0,17}"


def as_typed(value: float) -> str:
    """A stored number as text: 3 rather than 3.0, and nothing for NaN."""
    return "" if value != value else repr(float(value)).removesuffix(".0")


def spread(size: int) -> Any:
    """Enough evenly spaced positions to judge a column by."""
    return np.arange(size) if size <= _PROBE else np.linspace(0, size - 1, _PROBE).astype(int)


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i holds the number `values[i]`, or where that is NaN or absent, the text `texts[codes[i]]`."""

    values: Any = None
    codes: Any = None
    texts: Any = None
    _parsed: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_text(cls, column: Any, values: Array | None = None) -> "Cells":
        """From an Arrow array of strings, chunked or not."""
        encoded = pc.dictionary_encode(pc.fill_null(column, ""))
        if isinstance(encoded, pa.ChunkedArray):
            encoded = encoded.combine_chunks()
        return cls(values, encoded.indices.to_numpy(), trimmed(encoded.dictionary))

    @classmethod
    def of_objects(cls, cells: Sequence[str | float]) -> "Cells":
        values = np.array([np.nan if isinstance(cell, str) else cell for cell in cells], dtype=float)
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        return cls.of_text(pa.array(texts, pa.string()), values) if any(texts) else cls(values)

    @classmethod
    def of_series(cls, column: pd.Series) -> "Cells":
        """Numbers stay numbers, but for identifiers too long for a float. Anything else becomes its text."""
        content = pd.api.types.infer_dtype(column)
        if content in ("floating", "mixed-integer-float", "decimal", "integer"):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            if content != "integer" or not (np.abs(values) >= 2**53).any():
                return cls(values)
        codes, found = pd.factorize(column, use_na_sentinel=False)
        return cls(None, codes, trimmed(pd.Index(found).astype(str).where(pd.notna(found), "").tolist()))

    def __len__(self) -> int:
        return len(self.codes if self.values is None else self.values)

    def take(self, rows: Any) -> "Cells":
        values = None if self.values is None else self.values[rows]
        if self.codes is None:
            return Cells(values)
        codes = self.codes[rows]
        used = np.zeros(len(self.texts), dtype=bool)
        used[codes] = True
        return Cells(values, (np.cumsum(used, dtype=np.int32) - 1)[codes], self.texts.filter(used))

    def text(self, row: int) -> str:
        stored = "" if self.values is None else as_typed(self.values[row])
        return stored or ("" if self.codes is None else self.texts[self.codes[row]].as_py())

    def distinct(self) -> tuple[list[str], Any]:
        """The cells' texts without most repeats, and each row's position among them."""
        texts = [] if self.codes is None else self.texts.to_pylist()
        if self.values is None:
            return texts, self.codes
        numbers, codes = np.unique(self.values, return_inverse=True)
        if self.codes is not None:
            codes = np.where(np.isnan(self.values), self.codes + len(numbers), codes)
        texts = [*map(as_typed, numbers), *texts]
        used, codes = np.unique(codes, return_inverse=True)
        return [texts[code] for code in used], codes

    def matching(self, pattern: str) -> Any:
        """Whether each row holds a text that matches."""
        return np.zeros(len(self), dtype=bool) if self.codes is None else matches(self.texts, pattern)[self.codes]

    def numbers(self, decimal: str) -> Array:
        """Each row's number, or NaN. The caller must not change it."""
        if self.codes is None:
            return self.values
        if decimal not in self._parsed:
            self._parsed[decimal] = to_numbers(self.texts, decimal)
        parsed = self._parsed[decimal][self.codes]
        return parsed if self.values is None else np.where(np.isnan(self.values), parsed, self.values)

    @cached_property
    def currencies(self) -> list[str]:
        if self.codes is None:
            return []
        signs = pc.extract_regex(self.texts, f"(?P<sign>{CURRENCY})").drop_null().field("sign")
        return list(dict.fromkeys(sign.strip() for sign in signs.unique().to_pylist()))

    def blank(self) -> Any:
        unstored = True if self.values is None else np.isnan(self.values)
        return unstored if self.codes is None else self.matching("^$") & unstored

    @cached_property
    def kind(self) -> str:
        """What the column holds. A few numbers make it "number", so that bad cells are reported, not skipped."""
        stored = 0 if self.values is None else np.count_nonzero(~np.isnan(self.values))
        if self.codes is None:
            return "number" if stored else "empty"
        # Distinct texts are counted, so that a filler repeated in most rows cannot hide the numbers.
        probe = self.texts.take(spread(len(self.texts)))
        found = contents(probe)
        counts = np.bincount(found, minlength=len(Content)) * max(1, len(self.texts) / _PROBE)
        has_tenors = matches(probe, r"(?i)^\d[\d.,]* ?[ywd]$").any()  # Then 3M is not three million.
        garbled = 0 if has_tenors else (np.isin(found, (Content.TEXT, Content.MISSING)) & is_garbled(probe)).sum()
        numbers = stored + counts[Content.NUMBER] + garbled
        dates = counts[Content.DATE]
        texts = counts[Content.TEXT]
        if dates and dates >= max(numbers, texts):
            return "date"
        if numbers and 4 * numbers >= texts:
            return "number"
        return "text" if texts else "empty"


def distinct_numbers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in rising order, as integers if they are whole, and each row's position among them."""
    codes, found = pd.factorize(values, sort=True)  # Hashing is linear, and then only the distinct values are sorted.
    if (found == np.round(found)).all() and np.abs(found).max(initial=0) < 2**53:
        found = found.astype(np.int64)
    return found, codes.astype(np.int32)


def distinct_texts(texts: Any, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`distinct_numbers` for the cells `texts[codes]`. Texts keep their order, unless all are plain integers."""
    spelled = pd.Series(texts, dtype=str)
    if spelled[:100].str.fullmatch(_INTEGER).all() and spelled.str.fullmatch(_INTEGER).all():
        found, merged = distinct_numbers(spelled.to_numpy().astype(np.int64))
        return found, merged[codes]
    merged, found = pd.factorize(spelled)
    return found.to_numpy(dtype=object), merged.astype(np.int32)[codes]
