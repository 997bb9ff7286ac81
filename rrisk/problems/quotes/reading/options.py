"""Every option in one table, with what tells it from the others."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.quotes.reading.layouts import KIND_NAMES, Layout, Leg
from rrisk.problems.quotes.reading.symbols import contracts_in
from rrisk.tables.sources import Source, folded, words

UNNAMED = "underlying"
_OWN_COLUMNS = ("point", "weight")  # of the exported law, beside the assets' names
_IVY_DB = {"exdate", "cpflag", "strikeprice"}


def options_in(table: Source, layout: Layout) -> pd.DataFrame:
    """A row for each option: its `row` and `leg` in the table, asset, root, expiry, kind, strike, bid and ask.

    A missing price is NaN. Columns go before symbols, where both say something.
    """
    roles = layout.roles
    shared = {"asset": _assets(table, roles.get("asset")), "row": np.arange(len(table))}
    parts = []
    for number, leg in enumerate(layout.legs):
        part = contracts_in(table, leg.symbol).assign(**shared, leg=number)
        part["bid"], part["ask"] = _amounts(table, [leg.bid, leg.ask]).T
        part["kind"] = _kinds(table, roles.get("type"), leg, part["kind"].to_numpy())
        if "root" in roles:
            part["root"] = np.char.upper(table.text(roles["root"]).astype(str))
        if "expiry" in roles:
            part["expiry"] = _expiries(table, roles["expiry"], part["expiry"].to_numpy())
        if "underlying_price" in roles:
            part["underlying_price"] = table.numbers([roles["underlying_price"]], allow_missing=True)[:, 0]
        if "style" in roles:
            part["american"] = np.isin(part["row"], table.rows_matching(roles["style"], "a|american"))
        is_option = part["kind"] != ""
        if "strike" in roles:
            part["strike"] = _amounts(table, [roles["strike"]])[:, 0]
        if (lost := np.flatnonzero(is_option & part["strike"].isna() & (part["bid"] + part["ask"] > 0))).size:
            raise InputError(f"The option in {table.where(int(lost[0]))} has no strike. Give it one, or drop the row.")
        if (others := np.flatnonzero(~is_option)).size:
            table.notes += (f"Left out {places(table, others)}: no option's symbol.",)
        parts.append(part[is_option & part["strike"].notna()])
    options = pd.concat(parts, ignore_index=True)
    if _in_thousandths(table, options):
        table.notes += (f"Divided the strikes by 1,000, since {table.source} has OptionMetrics' layout and scale.",)
        options["strike"] /= 1000
    return options


def places(table: Source, rows: Sequence[int] | np.ndarray) -> str:
    """Such as "row 3 of chain.csv and 2 more"."""
    more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
    return table.where(int(rows[0])) + more


def _amounts(table: Source, columns: Sequence[str]) -> Array:
    values = np.hstack([table.numbers([name], allow_missing=True) for name in columns])
    if (values < 0).any():
        row, column = np.argwhere(values < 0)[0]
        raise InputError(
            f"{columns[column]} is {values[row, column]:g} in {table.where(int(row))}. Strikes and prices cannot be "
            "negative; leave a missing quote empty."
        )
    return values


def _assets(table: Source, column: str | None) -> np.ndarray | str:
    if column is None:
        return UNNAMED
    codes, names = pd.factorize(table.text(column))
    # Vendors also use these headings for the spot price and for each contract's own code.
    if words(column) != "asset" and (table.kind(column) in ("number", "empty") or 2 < len(table) == len(names)):
        return UNNAMED
    for code, name in enumerate(names):
        if not name or name in _OWN_COLUMNS:
            row = int(np.argmax(codes == code))
            raise InputError(f"The asset in {table.where(row)} is {name!r}. Give it a name of its own.")
    first_spellings: dict[str, str] = {}
    spelled = [first_spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name) for name in names]
    return np.array(spelled, dtype=object)[codes]


def _kinds(table: Source, column: str | None, leg: Leg, by_symbol: np.ndarray) -> np.ndarray:
    if leg.kind is not None:
        kinds = np.full(len(table), leg.kind, dtype=object)
    elif column is None:
        return by_symbol
    else:
        codes, labels = pd.factorize(table.text(column))
        found = [next((k for k, name in KIND_NAMES.items() if re.fullmatch(name, x.lower())), "") for x in labels]
        kinds = np.array(found, dtype=object)[codes]
        kinds = np.where(kinds == "", by_symbol, kinds)
        if leg.symbol is None and (unknown := np.flatnonzero(kinds == "")).size:
            raise InputError(
                f"{column} is {labels[codes[unknown[0]]]!r} in {table.where(int(unknown[0]))}. Write call or put, or "
                "keep the options' rows with data.where."
            )
    if (clash := np.flatnonzero((by_symbol != "") & (by_symbol != kinds))).size:
        row = int(clash[0])
        raise InputError(
            f"The symbol in {table.where(row)} is a {by_symbol[row]}'s, but its quote was taken for a {kinds[row]}'s. "
            "Correct it, or say which columns are which with data.columns."
        )
    return kinds


def _expiries(table: Source, column: str, by_symbol: np.ndarray) -> np.ndarray:
    """Dates as YYYY-MM-DD where they can be told, and else the column's own labels."""
    labels = table.text(column)
    kind = table.kind(column)
    if kind == "number":
        stamps = table.numbers([column], allow_missing=True)[:, 0]
        if (stamps > 1e8).all():  # Unix times, in seconds or in any thousandth of one
            seconds = stamps / 1000 ** np.floor(np.log10(stamps / 1e8) / 3)
            return seconds.astype("int64").astype("datetime64[s]").astype("datetime64[D]").astype(str)
        if not (stamps > 20_000).all():
            labels = np.array([f"{stamp:.10g}" for stamp in stamps])
            kind = "text"
    if kind != "text":
        with suppress(InputError):
            if not np.isnat(days := table.dates(column)).any():
                return days.astype(str)
    return by_symbol if (by_symbol != "").all() else labels


def _in_thousandths(table: Source, options: pd.DataFrame) -> bool:
    """OptionMetrics multiplies strikes by 1,000, but many extracts undo that. The premiums show which this is."""
    if not set(map(folded, table.columns)) >= _IVY_DB or (options["strike"] % 5).any():
        return False
    by_series = options.groupby(["asset", "expiry", "kind"])[["strike", "bid"]]
    spans = (by_series.max() - by_series.min()).sum()
    # No premium moves by more than its strike does, though it may move between quote dates.
    return bool(spans["strike"] > 0 and options["strike"].median() >= 1000 and spans["bid"] <= 0.003 * spans["strike"])
