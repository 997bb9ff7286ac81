"""Option quotes for one expiry, from a table. Files and DataFrames follow the same rules."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.errors import InputError
from rrisk.tables.columns import Frame, Source, listed, words

UNNAMED = "underlying"
KINDS = ("call", "put")
WIDE = ("strike", "call_bid", "call_ask", "put_bid", "put_ask")
OWN_COLUMNS = ("point", "weight")  # of the exported law, beside the assets' names

_KIND_NAMES = {"call": "(calls?|c)", "put": "(puts?|p)"}
_SIDE_NAMES = {"bid": "bid( ?(price|px))?", "ask": "(ask|offer)( ?(price|px))?", "price": "(price|mid|premium)"}
_ROLES = {
    "strike": "strikes?( ?(price|px))?|exercise ?price|k",
    "type": "(option ?)?(type|kind|right)|(call|put) ?(or )?(put|call)|(c ?p|p ?c)( flag)?",
    "asset": "asset|underlying( ?symbol)?|underlier|ticker|symbol",
    "expiry": "(expiry|expiration|maturity|exp)( ?date)?|exdate",
    **_SIDE_NAMES,
    **{
        f"{kind}_{side}": f"{first} ?{second}|{second} ?{first}" + (f"|{kind}s?" if side == "price" else "")
        for kind, first in _KIND_NAMES.items()
        for side, second in _SIDE_NAMES.items()
    },
}
_LAYOUTS = (
    "Name the columns strike, call_bid, call_ask, put_bid, put_ask; or strike, type, bid, ask. For a file, "
    "data.columns=[...] can list the first five instead, in that order."
)


@dataclass(frozen=True, eq=False)
class Chain:
    """`quotes` has a row for each option: asset, kind, strike, bid and ask. No bid is 0, and no ask is infinite."""

    quotes: pd.DataFrame
    assets: tuple[str, ...]
    notes: tuple[str, ...]


def as_chain(chain: Any) -> Chain:
    if isinstance(chain, Chain):
        return chain
    if not isinstance(chain, pd.DataFrame | Mapping):
        raise InputError(f"The chain must be a DataFrame or a dict of columns, not a {type(chain).__name__}.")
    try:
        frame = pd.DataFrame(chain)
    except ValueError as error:
        raise InputError(f"The chain's columns do not make a table: {error}. Give lists of equal length.") from None
    return chain_from(Frame(frame.reset_index() if any(frame.index.names) else frame))


def roles_of(table: Source, wanted: Iterable[str] = _ROLES) -> dict[str, str]:
    """The column that plays each part, going by its name."""
    roles = {}
    for role in wanted:
        found = [name for name in table.columns if re.fullmatch(_ROLES[role], words(name))]
        if role.endswith("price"):  # Exchanges also head the contracts' codes with Calls and Puts.
            found = [name for name in found if table.kind(name) == "number"]
        if len(found) > 1 and not role.endswith("price"):
            raise InputError(f"{table.source} has several columns for the {role}: {listed(found)}. Keep one.")
        if len(found) == 1:
            roles[role] = found[0]
    return roles


def chain_from(table: Source, roles: Mapping[str, str] | None = None, notes: Sequence[str] = ()) -> Chain:
    if roles is None:
        roles = roles_of(table)
        if straddle := _straddle(table, roles):
            roles, notes = roles | straddle, ["Took the quotes left of the strike for calls, and the others for puts."]
    prefixes = [""] if "type" in roles and {"bid", "ask", "price"} & set(roles) else ["call_", "put_"]
    spreads = {prefix: found for prefix in prefixes if (found := _spread_columns(table, roles, prefix))}
    if "strike" not in roles or not spreads:
        raise InputError(f"{table.source} has the columns {listed(table.columns, 30)}. {_LAYOUTS}")
    if "expiry" in roles and len(expiries := list(dict.fromkeys(table.text(roles["expiry"])))) > 1:
        raise InputError(f"{table.source} has several expiries: {listed(expiries, 4)}. Keep the payoff's own only.")
    strikes, assets = _amounts(table, [roles["strike"]], allow_missing=False)[:, 0], _assets(table, roles)
    parts = []
    missing: dict[str, np.ndarray] = {}
    for prefix, columns in spreads.items():
        bid, ask = _amounts(table, columns, allow_missing=True).T
        missing |= {name: np.flatnonzero(np.isnan(side)) for name, side in zip(columns, (bid, ask), strict=True)}
        kind = prefix[:-1] or _kinds(table, roles["type"])
        parts.append(pd.DataFrame({"asset": assets, "kind": kind, "strike": strikes, "bid": bid, "ask": ask}))
    quotes = pd.concat(parts)
    unpriced = int((quotes["ask"] == 0).sum())
    quotes = quotes.assign(bid=quotes["bid"].fillna(0.0), ask=quotes["ask"].where(quotes["ask"] > 0, np.inf))
    quotes = quotes[(quotes["bid"] > 0) | (quotes["ask"] < np.inf)].drop_duplicates()
    if quotes.empty:
        raise InputError(f"{table.source} holds no bid or ask above zero. Give at least one quote.")
    if (again := quotes[quotes.duplicated(["asset", "kind", "strike"])]).size:
        first = again.iloc[0]
        raise InputError(
            f"The {first['kind']} with strike {first['strike']:g} is quoted a second time in "
            f"{table.where(int(again.index[0]))}. Keep one expiry, and tell assets apart by a column named asset."
        )
    names = tuple(dict.fromkeys(assets))
    counts = " and ".join(f"{size:,} {kind}{'s' * (size != 1)}" for kind, size in quotes.groupby("kind").size().items())
    used = dict.fromkeys([roles["strike"], *(name for columns in spreads.values() for name in columns)])
    said = [f"Used {counts} from {table.source}, columns {listed(list(used))}.", *notes, *table.notes]
    if len(names) > 1:
        said.append(f"The assets, in the payoff's order: {listed(names, 30)}.")
    said += [
        f"{name} is missing in {table.where(int(rows[0]))}{f' and {len(rows) - 1:,} more' * (len(rows) > 1)}, and "
        "constrains nothing there."
        for name, rows in missing.items()
        if len(rows)
    ]
    if unpriced:
        said.append(f"Took {unpriced:,} ask{'s' * (unpriced != 1)} of zero to mean that nothing is offered.")
    return Chain(quotes.reset_index(drop=True), names, tuple(said))


def _straddle(table: Source, roles: Mapping[str, str]) -> dict[str, str]:
    """The roles in an exchange's layout, where Bid and Ask stand on both sides of the strike."""
    if "type" in roles or not {"strike", "bid", "ask"} <= set(roles):
        return {}
    middle = list(table.columns).index(roles["strike"])
    left, right = table.columns[:middle], table.columns[middle:]
    calls = [roles["bid"], roles["ask"]]
    puts = [f"{name} (2)" for name in calls]
    puts_first = any(words(name) in ("put", "puts") for name in left)
    if puts_first or not (set(calls) <= set(left) and set(puts) <= set(right)):
        return {}
    return dict(zip(WIDE[1:], calls + puts, strict=True))


def _spread_columns(table: Source, roles: Mapping[str, str], prefix: str) -> list[str]:
    """The bid and ask columns. A single price serves as both."""
    found = [roles[role] for role in (f"{prefix}bid", f"{prefix}ask") if role in roles]
    if len(found) == 1:
        raise InputError(f"{table.source} has {found[0]}, but not the other side of that quote. {_LAYOUTS}")
    return found or ([roles[f"{prefix}price"]] * 2 if f"{prefix}price" in roles else [])


def _amounts(table: Source, columns: Sequence[str], allow_missing: bool) -> np.ndarray:
    values = np.hstack([table.numbers([name], allow_missing=allow_missing) for name in columns])
    if (values < 0).any():
        row, column = np.argwhere(values < 0)[0]
        raise InputError(
            f"{columns[column]} is {values[row, column]:g} in {table.where(int(row))}. Strikes and prices cannot be "
            "negative; leave a missing quote empty."
        )
    return values


def _assets(table: Source, roles: Mapping[str, str]) -> list[str]:
    if "asset" not in roles:
        return [UNNAMED] * len(table)
    column = roles["asset"]
    names = list(table.text(column))
    # Vendors also use these headings for the spot price and for each contract's own code.
    if words(column) != "asset" and (table.kind(column) == "number" or 2 < len(names) == len(set(names))):
        return [UNNAMED] * len(table)
    for row, name in enumerate(names):
        if not name or name in OWN_COLUMNS:
            raise InputError(f"The asset in {table.where(row)} is {name!r}. Give it a name of its own.")
    first_spellings: dict[str, str] = {}
    return [first_spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name) for name in names]


def _kinds(table: Source, column: str) -> list[str]:
    spellings = {spelling: kind for kind in KINDS for spelling in (kind, kind[0], f"{kind}s")}
    labels = table.text(column)
    for row, label in enumerate(labels):
        if label.lower() not in spellings:
            raise InputError(f"{column} is {label!r} in {table.where(row)}. Write call or put.")
    return [spellings[label.lower()] for label in labels]
