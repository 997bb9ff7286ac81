"""What a contract's symbol says: its root, expiry, type and strike."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from rrisk.tables.sources import Source

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})"
_DIGITS = r"(?:20)?(?P<year>\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)"
_NAMED = rf"(?P<day>\d\d?){_MONTH}(?P<year>\d\d)"
_STRIKE = r"(?P<strike>\d+(?:[.D]\d+)?)"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        # The OCC's, as in SPXW260320C05000000, with the strike in thousandths. Brokers write .SPXW260320C5000.
        rf"(?:O:|[.-])?(?P<root>[A-Z][A-Z0-9./]*?)[ _]*{_DIGITS}(?P<kind>[CP])(?P<thousandths>\d{{7,9}})",
        rf"[.-]?(?P<root>[A-Z][A-Z0-9./]*?)[ _]*{_DIGITS}(?P<kind>[CP]){_STRIKE}",
        # Crypto exchanges: BTC-27MAR26-52000-C and BTC-USD-260327-52000-C.
        rf"(?P<root>[A-Z][A-Z0-9_-]*?)-{_NAMED}-{_STRIKE}-(?P<kind>[CP])(?P<suffix>-[A-Z]+)?",
        rf"(?P<root>[A-Z][A-Z0-9_-]*?)-{_DIGITS}-{_STRIKE}-(?P<kind>[CP])(?P<suffix>-[A-Z]+)?",
        # Cboe's older quote tables: 18 Dec 100.00 (SPX1821L100-E). The letter gives the month and the type.
        rf"\d\d [A-Z]{{3}} {_STRIKE} \((?P<root>[A-Z]+\d?)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])[\d.]+"
        r"(?P<suffix>-\w+)?\)",
        # India's monthly contracts: NIFTY26MAR24000CE.
        rf"(?:NSE:)?(?P<root>[A-Z&-]+)(?P<year>\d\d){_MONTH}(?P<strike>\d{{1,6}}(?:\.\d+)?)(?P<kind>[CP])E",
    )
]


class Contract(NamedTuple):
    """Parts that are not known are empty, or NaN."""

    root: str = ""
    expiry: str = ""
    kind: str = ""
    strike: float = np.nan


def parsed(symbol: str) -> Contract:
    """The contract that a symbol names.

    >>> parsed("SPXW260320P05000000")
    Contract(root='SPXW', expiry='2026-03-20', kind='put', strike=5000.0)
    """
    match = next(filter(None, (spelling.fullmatch(symbol.upper()) for spelling in _SPELLINGS)), None)
    if match is None:
        return Contract()
    parts = {name: text for name, text in match.groupdict().items() if text}
    if "letter" in parts:
        is_put, month = divmod(ord(parts["letter"]) - ord("A"), 12)
    else:
        is_put = parts["kind"] == "P"
        month = _MONTHS.index(parts["month"]) if parts["month"] in _MONTHS else int(parts["month"]) - 1
    expiry = f"20{parts['year']}-{month + 1:02}"
    if "day" in parts:
        expiry += f"-{int(parts['day']):02}"
    strike = int(parts["thousandths"]) / 1000 if "thousandths" in parts else float(parts["strike"].replace("D", "."))
    return Contract(parts["root"] + parts.get("suffix", ""), expiry, "put" if is_put else "call", strike)


def symbol_columns(table: Source) -> list[str]:
    """The columns in which most cells name an option."""
    probe = table.take(np.unique(np.linspace(0, len(table) - 1, 50).astype(int))) if len(table) else table
    found = []
    for name in table.columns:
        cells = [cell for cell in probe.text(name) if cell]
        if 2 * sum(bool(parsed(cell).kind) for cell in cells) > len(cells):
            found.append(name)
    return found


def contracts_in(table: Source, column: str | None) -> pd.DataFrame:
    """A `Contract` for each row."""
    if column is None:
        return pd.DataFrame(Contract()._asdict(), index=pd.RangeIndex(len(table)))
    labels, codes = table.labels(column)
    distinct = pd.DataFrame([parsed(str(label)) for label in labels], columns=Contract._fields)
    return distinct.take(codes).reset_index(drop=True)
