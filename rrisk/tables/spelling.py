"""How people spell numbers and dates. Numbers are read as whole Arrow arrays of text, so that big files stay fast."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rrisk.core.checks import Array
from rrisk.core.errors import InputError

NOT_CALCULATED = "=(not calculated)"  # Stands for a workbook's formula that has no stored value.
CALCULATE = "Open the workbook in Excel or LibreOffice and save it again, or write values in place of formulas."
_CODES = r"USD|EUR|GBP|CHF|JPY|DKK|SEK|NOK|CAD|AUD|CNY|PLN|CZK|INR|kr\.?|Fr\.|zł|Kč"
CURRENCY = rf"(?:US|R|C|A|HK|NZ)?\$|[€£¥￥₹₩₽]|^(?:{_CODES}) | ?(?:{_CODES})$"
_MISSING = r"(?i)^(?:|[-–—.?]|--+|-?nan|n/?a|n\.a\.?|<na>|nat|null|none|nil|missing|#[a-z/0!?]+[!?]|#n/a|#nv|#{2,})$"
_EXPONENT = r"(?:[eE][-+]?\d+|[dD][-+]\d+)?"
Dates = NDArray[np.datetime64]

_MONTHS = (
    "jan|january|januar|janv|janvier",
    "feb|february|februar|févr|février",
    "mar|march|mär|mrz|märz|mars",
    "apr|april|avr|avril",
    "may|mai|maj",
    "jun|june|juni|juin",
    "jul|july|juli|juil|juillet",
    "aug|august|août",
    "sep|sept|september|septembre",
    "oct|october|okt|oktober|octobre",
    "nov|november|novembre",
    "dec|december|dez|dezember|déc|décembre",
)
_MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split("|")}
_NAME = rf"({'|'.join(_MONTHS)})\.?"
_DAY = r"(\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = r"(?:(?:t|,? +|:)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
_SPELLINGS = (
    ("ymd", r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)日?"),
    ("ymd", rf"(\d{{4}})[- /]{_NAME}[- /](\d\d?)"),
    ("dmy", rf"(\d\d?)\. ?(\d\d?)\. ?{_YEAR}"),
    ("dmy", rf"{_DAY}[- /]?{_NAME},?[- /]?{_YEAR}"),
    ("mdy", rf"{_NAME}[- /]{_DAY}(?:, ?|[- /]){_YEAR}"),
    ("either", rf"(\d\d?)[-/](\d\d?)[-/]{_YEAR}"),
)
_WITHOUT_DAY = rf"\d{{4}}[-/]\d\d|\d\d?/\d{{4}}|{_NAME}[- ]{_YEAR}|\d{{4}}[- ]?q[1-4]|q[1-4][- ]\d{{4}}"
DATE_PATTERN = rf"(?i)^(?:{_WEEKDAY}(?:{'|'.join(pattern for _, pattern in _SPELLINGS)}){_TIME}|{_WITHOUT_DAY})$"
_READERS = [
    (order, re.compile(_WEEKDAY + pattern + _TIME, re.ASCII))
    for order, pattern in (*_SPELLINGS, ("ymd", r"(\d{4})(\d\d)(\d\d)"))
]
_EXCEL_DAY_ZERO = date(1899, 12, 30)


def _unsigned(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[ ']\d{{3}})+)|{lakhs}"
    return rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+){_EXPONENT}"


def _signed(body: str) -> str:
    return rf"^(?:[-+]? ?(?:{body}) ?%?|(?:{body}) ?-|\( ?(?:{body}) ?(?:% ?\)|\) ?%?))$"


_NUMBER = {decimal: _signed(_unsigned(decimal)) for decimal in ".,"}


class Content(IntEnum):
    BLANK = 0
    MISSING = 1
    NUMBER = 2
    DATE = 3
    TEXT = 4


def trimmed(texts: Iterable[str] | Any) -> Any:
    return pc.utf8_trim(pa.array(texts, pa.string()), " \t\r\n\xa0\u2009\u202f\u200b\u3000\ufeff")


def matches(texts: Any, pattern: str) -> Any:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def plain_pattern(decimal: str) -> str:
    """Numbers as programs write them."""
    return rf"^-?(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


def contents(texts: Any) -> Any:
    """The `Content` of each text. A number may have either decimal mark."""
    found = np.full(len(texts), Content.NUMBER, dtype=np.int8)
    rest = np.flatnonzero(~matches(texts, plain_pattern(".,")))
    if rest.size:
        others = texts.take(rest)
        number = matches(_bare(others), f"{_NUMBER['.']}|{_NUMBER[',']}|(?i:^[-+]?inf(?:inity)?$)")
        number |= pc.equal(others, NOT_CALCULATED).to_numpy(zero_copy_only=False)  # So that it is not skipped.
        tests = [matches(others, "^$"), matches(others, _MISSING), matches(others, DATE_PATTERN), number]
        found[rest] = np.select(tests, [Content.BLANK, Content.MISSING, Content.DATE, Content.NUMBER], Content.TEXT)
    return found


def is_garbled(texts: Any) -> Any:
    """Whether each text, if it is no number, was probably meant as one: "12 kEUR", "about 3.5", "#REF!"."""
    with_unit = r"[-+(]?\d[\d.,' ]* ?(?:k|m|mn|mio\.?|bn|[km]?(?:eur|usd|gbp|€|\$))\)?"
    remark = r"(?:[~<>≈] ?|(?:about|approx|ca?|est)\.? )\d[\d.,' ]*|\d[\d.,' ]*[*?]+"
    return matches(texts, rf"(?i)^(?:{with_unit}|{remark}|\D{{0,4}}\d[\d.,' ]*[.,]\d+\D{{0,6}}|#.*[!?#]|#n/a)$")


def is_missing(texts: Any) -> Any:
    return matches(texts, _MISSING)


def to_numbers(texts: Any, decimal: str) -> Array:
    """The value of each text, or NaN if it is no number with this decimal mark. With "", as Python spells one."""
    if not decimal:
        spelled = pd.Series(texts.to_pylist(), dtype=object).replace({"True": "1", "False": "0"})
        return spelled.where(pd.to_numeric(spelled, errors="coerce").notna()).to_numpy(dtype=float)
    values = np.full(len(texts), np.nan)
    plain = matches(texts, plain_pattern(decimal))
    values[plain] = _floats(texts.filter(plain), decimal)
    if not plain.all():
        bare = _bare(texts.filter(~plain))
        valid = matches(bare, _NUMBER[decimal])
        bare = bare.filter(valid)
        digits = pc.replace_substring_regex(bare, rf"^[-+]|-$|[ '()%{',' if decimal == '.' else '.'}]", "")
        size = _floats(pc.replace_substring_regex(digits, "[dD]", "e"), decimal)
        size = np.where(matches(bare, "%"), size / 100, size)
        values[np.flatnonzero(~plain)[valid]] = np.where(matches(bare, r"^[-(]|-$"), -size, size)
    return values


@dataclass(frozen=True)
class Marks:
    """What some texts say about the decimal mark. "1.5" proves a point, whereas "1.234" leaves it open."""

    points: int
    commas: int
    open_points: list[str]
    open_commas: list[str]
    whole: int

    @classmethod
    def of(cls, texts: Any) -> "Marks":
        bare = _bare(texts)
        point, comma = (matches(bare, _NUMBER[decimal]) for decimal in ".,")
        dotted = matches(bare, r"\.")
        commaed = matches(bare, ",")
        both = point & comma
        return cls(
            points=int((point & ~comma).sum()),
            commas=int((comma & ~point).sum()),
            open_points=texts.filter(both & dotted).to_pylist(),
            open_commas=texts.filter(both & commaed).to_pylist(),
            whole=int((both & ~dotted & ~commaed & matches(bare, r"[1-9]\d")).sum()),
        )

    def proven(self, delimiter: str) -> str | None:
        """The mark that most numbers prove. A stray comma among many like "1.234" is more likely a slip."""
        if self.commas > self.points:
            return "," if delimiter == ";" or 10 * self.commas > len(self.open_points) else None
        return "." if self.points and 10 * self.points > len(self.open_commas) * (delimiter != ",") else None


def _bare(texts: Any) -> Any:
    """Without currency signs and spreadsheet quoting, and with plain spaces and minus signs."""
    if not matches(texts, r"[^-+\d.,() %]").any():
        return texts
    if (full_width := matches(texts, "[０-９]")).any():
        texts = pc.if_else(full_width, pc.utf8_normalize(texts, "NFKC"), texts)
    for pattern, replacement in (
        ("[\xa0\u2009\u202f]", " "),
        ("[−–‐‑]", "-"),
        ("’", "'"),
        (r'^="(.*)"$|^\'', r"\1"),
        (rf"^(?:(?:{CURRENCY}) *-|- *(?:{CURRENCY}))$", "0"),  # The accounting format's zero.
        (rf"^([-(])(?:{_CODES}) | (?:{_CODES})(\))$", r"\1\2"),
        (rf"^([-+(' ]*)(?:{CURRENCY})|(?:{CURRENCY})([-) ]*)$", r"\1\2"),
    ):
        if matches(texts, pattern).any():  # Much quicker than replacing nothing.
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return pc.utf8_trim_whitespace(texts)


def _floats(texts: Any, decimal: str) -> Array:
    return pc.cast(texts if decimal == "." else pc.replace_substring(texts, ",", "."), pa.float64()).to_numpy()


def to_dates(texts: Sequence[str], order: str | None, place: Callable[[int], str]) -> Dates:
    """The day that each text names. One date like 25/03/2024 settles the order of day and month for them all."""
    split = [_date_parts(text) for text in texts]
    undecided = [(index, found[1]) for index, found in enumerate(split) if found and found[0] == "either"]
    if order is None:
        order = next(("dmy" if a > 12 else "mdy" for _, (a, b, _) in undecided if max(a, b) > 12), None)
    if order is None and (unclear := [index for index, (a, b, _) in undecided if a != b]):
        raise InputError(
            f"{place(unclear[0])} is {texts[unclear[0]]!r}, and no date shows whether the day or the month comes "
            "first. Give data.date_order=dmy or data.date_order=mdy."
        )
    days = []
    for index, found in enumerate(split):
        try:
            if found is None:
                raise ValueError
            parts = dict(zip((order or "dmy") if found[0] == "either" else found[0], found[1], strict=True))
            year = parts["y"] + (0 if parts["y"] >= 100 else 2000 if parts["y"] < 80 else 1900)
            days.append(date(year, parts["m"], parts["d"]))
        except ValueError:
            what = f"is {texts[index]!r}, not a date" if texts[index] else "is empty"
            how = f" in the order {order} (data.date_order)" if found and found[0] == "either" else ""
            raise InputError(f"{place(index)} {what}{how}. Write dates like 2024-03-25.") from None
    return np.array(days, dtype="datetime64[D]")


def _date_parts(text: str) -> tuple[str, tuple[int, ...]] | None:
    for order, reader in _READERS:
        if found := reader.fullmatch(text.lower()):
            return order, tuple(_MONTH_NUMBERS.get(part) or int(part) for part in found.groups())
    if re.fullmatch(r"[2-8]\d{4}([.,]\d+)?", text, re.ASCII):  # A spreadsheet date that lost its format.
        return "ymd", (_EXCEL_DAY_ZERO + timedelta(int(text[:5]))).timetuple()[:3]
    return None
