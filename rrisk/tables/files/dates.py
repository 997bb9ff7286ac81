"""How people spell dates."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from rrisk.core.errors import InputError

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


def to_dates(texts: Sequence[str], order: str | None, place: Callable[[int], str]) -> Dates:
    """The day that each text names. One date like 25/03/2024 settles the order of day and month for them all."""
    split = [_split(text) for text in texts]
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


def _split(text: str) -> tuple[str, tuple[int, ...]] | None:
    for order, reader in _READERS:
        if found := reader.fullmatch(text.lower()):
            return order, tuple(_MONTH_NUMBERS.get(part) or int(part) for part in found.groups())
    if re.fullmatch(r"[2-8]\d{4}([.,]\d+)?", text, re.ASCII):  # A spreadsheet date that lost its format.
        return "ymd", (_EXCEL_DAY_ZERO + timedelta(int(text[:5]))).timetuple()[:3]
    return None
