"""Which columns of a table play which part in an option chain, and what a contract's symbol says.

A chain has a row for each strike with calls and puts side by side, or a row for each option. An option's type, strike,
expiry and root stand in columns, or in its symbol. Columns are known by their names, unless the user says.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.tables.keys import KeysNeeded, spelled
from rrisk.tables.names import listed, words
from rrisk.tables.table import Table

KINDS = ("call", "put")
WIDE = ("strike", "call_bid", "call_ask", "put_bid", "put_ask")
KIND_NAMES = {"call": "(calls?|c|ce)", "put": "(puts?|p|pe)"}
Columns: TypeAlias = Sequence[str] | Mapping[str, str]

_PRICE = r"( ?(price|px))?"
_SIDE_NAMES = {
    "bid": f"(best ?)?bid{_PRICE}",
    "ask": f"(best ?)?(ask|offer){_PRICE}",
    "price": "(price|mid|premium)",
}
# Each role's patterns, from the surest down.
_ROLES = {
    "strike": ["strikes?( ?(price|px|pr))?|exercise ?price|k", "strk ?pric|ce strike ?price"],
    "type": [
        "(option ?)?(type|kind|right)|(call|put) ?(or )?(put|call)|(c ?p|p ?c)( ?flag)?",
        "(opt\\w*|contract) ?t\\w*p\\w*|ce pe",
    ],
    "asset": ["asset", "underlying ?symbol|underlier|ticker|act ?symbol", "underlying|symbol"],
    "root": ["(option ?)?root( ?symbol)?|trading ?class"],
    "expiry": [
        "(expiry|expiration|expire|expires|maturity|exp)( ?(date|dt))?|exdate",
        "xpry ?dt|expir\\w* (time|timestamp|unix)|dte|ttm|(days|time) ?to ?(exp|mat)\\w*",
    ],
    "underlying_price": ["underlying ?price"],
    "style": ["(exercise|option) ?style"],
    **{side: [name, rf"{name} (eod|close|\d{{4}}|usd)"] for side, name in _SIDE_NAMES.items()},
    **{
        f"{kind}_{side}": [f"{first} ?{second}|{second} ?{first}" + (f"|{kind}s?" if side == "price" else "")]
        for kind, first in KIND_NAMES.items()
        for side, second in _SIDE_NAMES.items()
    },
}
_DESCRIBING = ("asset", "root", "expiry", "underlying_price", "style")
_LAYOUTS = (
    "Name the columns strike, call_bid, call_ask, put_bid, put_ask; or strike, type, bid, ask. Or say which they are, "
    "as in 'data.columns=[K,CB,CA,PB,PA]' in that order, or 'data.columns={price: Close}' (in Python, read_chain "
    "with columns=)."
)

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


class QuoteColumns(NamedTuple):
    """A pair of bid and ask columns. With no `kind`, each row says whether it is a call or a put."""

    kind: str | None
    bid: str
    ask: str
    symbol: str | None


class ChainLayout(NamedTuple):
    """The column of each role that the table has, and its quotes."""

    roles: dict[str, str]
    legs: list[QuoteColumns]
    notes: list[str]


def chain_layout(table: Table, columns: Columns | None, kind: str | None) -> ChainLayout:
    """`kind` is what the user said that all of the table's options are."""
    symbols = symbol_columns(table)
    roles, notes = _roles(table, columns, symbols)
    if calls_and_puts := _straddle(table, roles):
        roles = {role: name for role, name in roles.items() if role not in ("type", "bid", "ask")} | calls_and_puts
        notes.append("Took the quotes left of the strike for calls, and the others for puts.")
    single = _spread(table, roles, "")
    wide = {side: found for side in KINDS if (found := _spread(table, roles, f"{side}_"))}
    if single and _twin(table, single[0]) and columns is None:
        single = None  # Calls and puts stand side by side, in an order that is not known.
    legs = []
    if single and ("type" in roles or (len(symbols) == 1 and not wide)):
        legs = [QuoteColumns(None, *single, next(iter(symbols), None))]
    elif wide:
        paired = symbols if len(symbols) == len(wide) else [None] * len(wide)
        in_order = sorted(wide, key=lambda side: table.columns.index(wide[side][0]))
        legs = [QuoteColumns(side, *wide[side], paired[in_order.index(side)]) for side in wide]
    elif single and "strike" in roles:
        legs = [QuoteColumns(kind or _kind_in_name(table, notes), *single, None)]
    if not legs or ("strike" not in roles and not all(leg.symbol for leg in legs)):
        raise InputError(f"{table.source} has the columns {listed(table.columns, 30)}. {_LAYOUTS}")
    used = {name for leg in legs for name in (leg.bid, leg.ask)}
    kept = {role: name for role, name in roles.items() if name in used or not role.endswith(tuple(_SIDE_NAMES))}
    kept |= {role: roles[role] for role in _DESCRIBING if role in roles}
    kept |= {f"{leg.kind or 'contract'}_symbol": leg.symbol for leg in legs if leg.symbol}
    return ChainLayout(kept, legs, notes)


def _roles(table: Table, columns: Columns | None, symbols: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    if isinstance(columns, Mapping):
        given = {choice("A key of data.columns", role, _ROLES): table.require(str(x)) for role, x in columns.items()}
        quotes_given = any(role.removeprefix("call_").removeprefix("put_") in _SIDE_NAMES for role in given)
        others = [role for role in (("strike", "type", *_DESCRIBING) if quotes_given else _ROLES) if role not in given]
        return _named(table, others, [*symbols, *given.values()]) | given, []
    if columns is not None:
        if not isinstance(columns, list | tuple) or len(columns) not in (3, 5):
            raise InputError(f"data.columns is {columns}. List the columns of {', '.join(WIDE)}, or the first three.")
        given = dict(zip(WIDE, (table.require(str(name)) for name in columns), strict=False))
        return _named(table, _DESCRIBING, symbols) | given, []
    if table.has_header:
        return _named(table, _ROLES, symbols), []
    if len(table.columns) != len(WIDE):
        raise InputError(
            f"{table.source} has no header and {len(table.columns)} columns, where {', '.join(WIDE)} were expected. "
            "Add a header, or give their positions in that order, as in 'data.columns=[3,1,2,4,5]'."
        )
    return dict(zip(WIDE, table.columns, strict=True)), [f"With no header, took the columns to be {', '.join(WIDE)}."]


def _named(table: Table, wanted: Iterable[str], taken: Sequence[str]) -> dict[str, str]:
    """The column that plays each part, going by its name."""
    roles = {}
    for role in wanted:
        names = [name for name in table.columns if name not in taken]
        if role.endswith("price"):  # Exchanges also head the contracts' codes with Calls and Puts.
            names = [name for name in names if table.kind(name) == "number"]
        matches = ([name for name in names if re.fullmatch(pattern, words(name))] for pattern in _ROLES[role])
        found = next(filter(None, matches), [])
        if len(found) == 1 or (found and role == "asset"):
            roles[role] = found[0]
        elif found and not role.endswith("price"):
            pair = ("bid", "ask") if role == "bid" else (role,)
            keys = {each: _counterpart(table, found[-1], each) for each in pair}
            raise KeysNeeded(
                f"{table.source} has several columns for the {role}: {listed(found)}. Choose, as in "
                f"{spelled('data.columns', keys)}.",
                {"columns": keys},
            )
    return roles


def _counterpart(table: Table, name: str, role: str) -> str:
    """Such as ask_eod beside bid_eod."""
    return next((other for other in table.columns if words(other) == words(name).replace("bid", role)), name)


def _twin(table: Table, name: str) -> str | None:
    """The second column of this name, as rrisk or pandas renames it."""
    return next((other for other in (f"{name} (2)", f"{name}.1") if other in table.columns), None)


def _straddle(table: Table, roles: Mapping[str, str]) -> dict[str, str]:
    """The roles in an exchange's layout, where Bid and Ask stand on both sides of the strike."""
    if not {"bid", "ask"} <= set(roles) or ("type" in roles and not _twin(table, roles["type"])):
        return {}
    middle = roles.get("strike") or next((name for name in table.columns if words(name) == "puts"), None)
    if middle is None:
        return {}
    left = table.columns[: table.columns.index(middle)]
    calls = [roles["bid"], roles["ask"]]
    puts = [twin for name in calls if (twin := _twin(table, name)) and twin not in left]
    labels = [*left, *(table.text(roles["type"])[:1] if "type" in roles else ())]
    puts_first = any(words(label) in ("put", "puts") for label in labels)
    if puts_first or len(puts) < 2 or not set(calls) <= set(left):
        return {}
    return dict(zip(WIDE[1:], calls + puts, strict=True))


def _spread(table: Table, roles: Mapping[str, str], prefix: str) -> tuple[str, str] | None:
    """The bid and ask columns. A single price serves as both."""
    bid, ask, price = (roles.get(prefix + side) for side in _SIDE_NAMES)
    if bid and ask:
        return bid, ask
    if bid or ask:
        raise InputError(f"{table.source} has {bid or ask}, but not the other side of that quote. {_LAYOUTS}")
    return (price, price) if price else None


def _kind_in_name(table: Table, notes: list[str]) -> str:
    named = [kind for kind in KINDS if re.search(f"(?<![a-z]){kind}s?(?![a-z])", words(table.source))]
    if len(named) != 1:
        raise InputError(
            f"Nothing in {table.source} says whether its options are calls or puts. Add a column named type, or give "
            "it as problem.calls_file or problem.puts_file (in Python, as {'call': ..., 'put': ...})."
        )
    notes.append(f"Took the options in {table.source} for {named[0]}s, from its name.")
    return named[0]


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


def symbol_columns(table: Table) -> list[str]:
    """The columns in which most cells name an option."""
    probe = table.take(np.unique(np.linspace(0, len(table) - 1, 50).astype(int))) if len(table) else table
    found = []
    for name in table.columns:
        cells = [cell for cell in probe.text(name) if cell]
        if 2 * sum(bool(parsed(cell).kind) for cell in cells) > len(cells):
            found.append(name)
    return found


def contracts_in(table: Table, column: str | None) -> pd.DataFrame:
    """A `Contract` for each row."""
    if column is None:
        return pd.DataFrame(Contract()._asdict(), index=pd.RangeIndex(len(table)))
    labels, codes = table.labels(column)
    distinct = pd.DataFrame([parsed(str(label)) for label in labels], columns=Contract._fields)
    return distinct.take(codes).reset_index(drop=True)
