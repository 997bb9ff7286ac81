"""The settings that settle what a file leaves open."""

from dataclasses import dataclass

from rrisk.core.checks import choice, count
from rrisk.core.errors import InputError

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
