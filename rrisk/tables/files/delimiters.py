"""What separates the cells of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from rrisk.core.errors import InputError
from rrisk.tables.files.spelling import Content, contents, matches, trimmed

_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')
_JUDGED_CHARACTERS = 200_000


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each row. A space stands for any run of blanks, and "" for a single column."""
    if delimiter != " ":
        return csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)
    return ([quoted or word for quoted, word in _WORD.findall(line)] for line in lines)


def find_delimiter(lines: list[str], decimal: str | None, source: str) -> str:
    """The delimiter that leaves the least text that is neither a number nor a date."""
    lines = [line for line in lines if line.strip() not in ("", '""')]
    lines = lines[: max(10, int(np.searchsorted(np.cumsum([len(line) for line in lines]), _JUDGED_CHARACTERS)))]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    data = lines[len(lines) // 3 :]  # Mostly clear of titles.
    junk = {}
    for delimiter in ("\t", ";", "|", ",", "", " "):
        rows = list(split(data, delimiter))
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
    rows = list(split(lines, ","))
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
    if first and len(next(split(lines[first - 1 : first], mark))) == 1:
        return True
    if (mark == "," and (first or len(lines) < 3)) or (~is_number & matches(texts, rf"\d{mark}"))[first:].any():
        return False
    numbers = texts.filter(is_number)
    cut = Counter(len(row) for row in split(numbers.to_pylist(), mark))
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
