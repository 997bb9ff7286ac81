"""From files and DataFrames to the quotes of one expiry, as exchanges and vendors write them.

Each table gives a row for each option. One expiry, and one root for each asset, are then chosen from all of them. What
is left open is refused, with the keys that would settle it.
"""

import datetime
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, choice
from rrisk.core.errors import InputError
from rrisk.tables.chain_layouts import KIND_NAMES, KINDS, ChainLayout, Columns, QuoteColumns, chain_layout, contracts_in
from rrisk.tables.files import ReadOptions, read_table
from rrisk.tables.keys import KeysNeeded, TableKeys, select_rows, spelled
from rrisk.tables.names import folded, listed, words
from rrisk.tables.origin import Origin
from rrisk.tables.spelling import to_dates
from rrisk.tables.table import Frame, Table

OneTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame
ChainSource: TypeAlias = OneTable | Sequence[OneTable] | Mapping[str, Any]
_OPTION = ["asset", "kind", "strike"]
_UNNAMED = "underlying"
_OWN_COLUMNS = ("point", "weight")  # of the exported law, beside the assets' names
_IVY_DB = {"exdate", "cpflag", "strikeprice"}
Expiry: TypeAlias = str | float | datetime.date
Root: TypeAlias = str | Sequence[str]
_MOST_LISTED = 60


@dataclass(frozen=True, eq=False)
class Chain:
    """The quotes of one expiry, as `read_chain` gives them.

    `quotes` has a row for each option: asset, kind, strike, bid and ask. No bid is 0, and no ask is infinite.
    `origin.mapping` says which columns, rows, expiry and roots were used.
    """

    quotes: pd.DataFrame
    assets: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    origin: Origin = field(default_factory=Origin)
    underlying_prices: Mapping[str, float] = field(default_factory=dict)
    choices: tuple[Expiry | None, Root | None] = (None, None)


class _ChainPart(NamedTuple):
    table: Table
    layout: ChainLayout


def read_chain(
    path: ChainSource,
    columns: Columns | None = None,
    options: ReadOptions | None = None,
    *,
    expiry: Expiry | None = None,
    root: Root | None = None,
    where: Mapping[str, Any] | None = None,
) -> Chain:
    """The quotes of one expiry, to pass to `rrisk.Quotes`.

    Args:
        path: A file, a DataFrame or a dict of columns; a list of files or DataFrames; or `{"call": ..., "put": ...}`
            for tables that do not say which they hold.
        columns: For unusual names: the strike, call bid and call ask, then any put bid and put ask. Or a dict from
            roles to columns, such as `{"price": "Close"}`.
        options: How the files are saved, where that cannot be detected.
        expiry: Which to use, if there are several: a date, its month as "2026-03", or the table's own label.
        root: Which to use, if there are several, such as "SPXW". A list gives one for each asset.
        where: Keep only the rows with these values, such as `{"date": "2026-01-15"}`.

    Examples:
        >>> symbols = ["X260320P00090000", "X260320C00110000", "X260918C00110000"]
        >>> chain = read_chain({"contract": symbols, "bid": [1, 2, 5], "ask": [2, 3, 6]}, expiry="2026-03")
        >>> chain.quotes[["kind", "strike"]].to_numpy().tolist()
        [['put', 90.0], ['call', 110.0]]
    """
    parts: list[_ChainPart] = []
    frames = []
    for kind, table in _tables(path, options):
        table = select_rows(table, where)
        if not len(table):
            raise InputError(f"{table.source} has no rows. Give at least one quote.")
        layout = chain_layout(table, columns, kind)
        frames.append(options_in(table, layout).assign(part=len(parts)))
        parts.append(_ChainPart(table, layout))
        if kind is not None and (frames[-1]["kind"] != kind).any():
            raise InputError(f"{table.source} was given as {kind}s, but holds others too. Give it as data.file.")
    source = " and ".join(dict.fromkeys(part.table.source for part in parts))
    everything = pd.concat(frames, ignore_index=True)
    found = _chosen_series(everything, source, expiry, root)
    assets = tuple(found["asset"].unique())
    quotes = _quoted(found, parts, source)

    series = {key: [label for label in found[key].unique() if label] for key in ("expiry", "root")}
    roles = [part.layout.roles for part in parts]
    mapping = {
        "columns": roles[0] if len(roles) == 1 else roles,
        **{key: labels[0] if len(labels) == 1 else labels for key, labels in series.items() if labels},
        **TableKeys(where=where).given(),
    }
    notes = [_description(quotes, parts, source, series), *_remarks(found, parts)]
    if len(assets) > 1:
        notes.append(f"The assets, in the payoff's order: {listed(assets, 30)}.")
    warnings = []
    if "american" in found and found["american"].eq(True).any():
        warnings.append(f"{source} marks its options as American. The bounds ignore the right to exercise early.")
    prices = found.groupby("asset")["underlying_price"].median().dropna() if "underlying_price" in found else {}
    return Chain(quotes, assets, tuple(notes), tuple(warnings), Origin(mapping), dict(prices), (expiry, root))


def _tables(given: ChainSource, options: ReadOptions | None) -> Iterator[tuple[str | None, Table]]:
    """Each table, with the kind of option that the user said it holds."""
    if isinstance(given, str | os.PathLike):
        yield None, read_table(os.fspath(given), options)
    elif isinstance(given, pd.DataFrame):
        yield None, Frame(given.reset_index() if any(given.index.names) else given.reset_index(drop=True))
    elif (
        isinstance(given, Mapping)
        and given
        and all(isinstance(x, str | os.PathLike | pd.DataFrame) for x in given.values())
    ):
        for key, each in given.items():
            kind = choice("A key of a dict of tables", str(key).lower().removesuffix("s"), KINDS)
            yield from ((kind, table) for _, table in _tables(each, options))
    elif isinstance(given, Mapping):
        try:
            frame = pd.DataFrame(given)
        except ValueError as error:
            raise InputError(f"The chain's columns do not make a table: {error}. Give lists of equal length.") from None
        yield from _tables(frame, options)
    elif isinstance(given, Sequence) and given:
        for each in given:
            yield from _tables(each, options)
    else:
        raise InputError(
            f"The chain must be a file, a DataFrame, a list of those or a dict of columns, not {given!r:.40}."
        )


def _quoted(found: pd.DataFrame, parts: list[_ChainPart], source: str) -> pd.DataFrame:
    """Each option that has a bid or an ask, once."""
    quotes = found.assign(bid=found["bid"].fillna(0.0), ask=found["ask"].where(found["ask"] > 0, np.inf))
    quotes = quotes[(quotes["bid"] > 0) | (quotes["ask"] < np.inf)].drop_duplicates([*_OPTION, "bid", "ask"])
    if quotes.empty:
        raise InputError(f"{source} holds no bid or ask above zero. Give at least one quote.")
    if quotes.duplicated(_OPTION).any():
        raise _repeated(quotes, parts)
    return quotes[[*_OPTION, "bid", "ask"]].reset_index(drop=True)


def _repeated(quotes: pd.DataFrame, parts: list[_ChainPart]) -> InputError:
    """Name the column, such as the day of the quote, that tells apart the quotes of one option."""
    again = quotes[quotes.duplicated(_OPTION)].iloc[0]
    table, layout = parts[again["part"]]
    said = (
        f"The {again['kind']} with strike {again['strike']:g} is quoted a second time in {table.where(again['row'])}."
    )
    own = quotes[quotes["part"] == again["part"]]
    repeats = own.duplicated(_OPTION).sum()
    candidates = []
    for name in set(table.columns) - set(layout.roles.values()):
        labels = own.assign(label=table.text(name)[own["row"]])
        left = labels.duplicated([*_OPTION, "label"]).sum()
        distinct = list(labels["label"].unique())
        if left < repeats and len(distinct) <= own.groupby(_OPTION).size().max():
            candidates.append((left, len(distinct), table.kind(name) != "date", table.columns.index(name), distinct))
    if not candidates:
        return InputError(f"{said} Keep one expiry, and tell assets apart by a column named asset.")
    *_, position, distinct = min(candidates)
    name = table.columns[position]
    keys = {name: distinct[-1]}
    return KeysNeeded(
        f"{said} The quotes differ by {name}: {listed(distinct, 20)}. Choose one, as in {spelled('data.where', keys)} "
        f"(in Python, read_chain with where={keys!r}).",
        {"where": keys},
    )


def _description(quotes: pd.DataFrame, parts: list[_ChainPart], source: str, series: Mapping[str, list[str]]) -> str:
    counts = [f"{size:,} {kind}{'s' * (size != 1)}" for kind, size in quotes.groupby("kind").size().items()]
    chosen = "".join(f", {key} {listed(labels)}" for key, labels in series.items() if labels)
    used = dict.fromkeys(name for part in parts for name in part.layout.roles.values())
    return f"Used {' and '.join(counts)} from {source}{chosen}, columns {listed(list(used))}."


def _remarks(found: pd.DataFrame, parts: list[_ChainPart]) -> Iterator[str]:
    for number, (table, layout) in enumerate(parts):
        yield from (*layout.notes, *table.notes)
        for position, leg in enumerate(layout.legs):
            own = found[(found["part"] == number) & (found["leg"] == position)]
            for name, side in {leg.bid: "bid", leg.ask: "ask"}.items():
                if len(rows := own.loc[own[side].isna(), "row"].to_numpy()):
                    yield f"{name} is missing in {_places(table, rows)}, and constrains nothing there."
    if unpriced := int((found["ask"] == 0).sum()):
        yield f"Took {unpriced:,} ask{'s' * (unpriced != 1)} of zero to mean that nothing is offered."


def options_in(table: Table, layout: ChainLayout) -> pd.DataFrame:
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
            table.notes += (f"Left out {_places(table, others)}: no option's symbol.",)
        parts.append(part[is_option & part["strike"].notna()])
    options = pd.concat(parts, ignore_index=True)
    if _in_thousandths(table, options):
        table.notes += (f"Divided the strikes by 1,000, since {table.source} has OptionMetrics' layout and scale.",)
        options["strike"] /= 1000
    return options


def _places(table: Table, rows: Sequence[int] | np.ndarray) -> str:
    """Such as "row 3 of chain.csv and 2 more"."""
    more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
    return table.where(int(rows[0])) + more


def _amounts(table: Table, columns: Sequence[str]) -> Array:
    values = np.hstack([table.numbers([name], allow_missing=True) for name in columns])
    if (values < 0).any():
        row, column = np.argwhere(values < 0)[0]
        raise InputError(
            f"{columns[column]} is {values[row, column]:g} in {table.where(int(row))}. Strikes and prices cannot be "
            "negative; leave a missing quote empty."
        )
    return values


def _assets(table: Table, column: str | None) -> np.ndarray | str:
    if column is None:
        return _UNNAMED
    codes, names = pd.factorize(table.text(column))
    # Vendors also use these headings for the spot price and for each contract's own code.
    if words(column) != "asset" and (table.kind(column) in ("number", "empty") or 2 < len(table) == len(names)):
        return _UNNAMED
    for code, name in enumerate(names):
        if not name or name in _OWN_COLUMNS:
            row = int(np.argmax(codes == code))
            raise InputError(f"The asset in {table.where(row)} is {name!r}. Give it a name of its own.")
    first_spellings: dict[str, str] = {}
    spelled = [first_spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name) for name in names]
    return np.array(spelled, dtype=object)[codes]


def _kinds(table: Table, column: str | None, leg: QuoteColumns, by_symbol: np.ndarray) -> np.ndarray:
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


def _expiries(table: Table, column: str, by_symbol: np.ndarray) -> np.ndarray:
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


def _in_thousandths(table: Table, options: pd.DataFrame) -> bool:
    """OptionMetrics multiplies strikes by 1,000, but many extracts undo that. The premiums show which this is."""
    if not set(map(folded, table.columns)) >= _IVY_DB or (options["strike"] % 5).any():
        return False
    by_series = options.groupby(["asset", "expiry", "kind"])[["strike", "bid"]]
    spans = (by_series.max() - by_series.min()).sum()
    # No premium moves by more than its strike does, though it may move between quote dates.
    return bool(spans["strike"] > 0 and options["strike"].median() >= 1000 and spans["bid"] <= 0.003 * spans["strike"])


def _chosen_series(options: pd.DataFrame, source: str, expiry: Expiry | None, root: Root | None) -> pd.DataFrame:
    """The options of one expiry, with one root for each asset. What is left open is refused, with the choices."""
    if root is not None:
        options = _of_roots(options, source, [str(root)] if isinstance(root, str | int) else list(map(str, root)))
    expiries = _in_order(options["expiry"])
    if expiry is not None:
        options = options[options["expiry"].isin([_matching(str(expiry).strip(), expiries, source), ""])]
    elif len(expiries) > 1:
        raise _open_choice(source, "expiry", "expiries", expiries, "the payoff's own")
    for _, own in options.groupby("asset", sort=False):
        if len(roots := _in_order(own["root"])) > 1:
            raise _open_choice(source, "root", "roots", roots, "one, since they are different contracts,")
    return options


def _in_order(labels: pd.Series) -> list[str]:
    found = sorted(set(labels.unique()) - {""})
    with suppress(ValueError):
        return sorted(found, key=float)
    return found


def _open_choice(source: str, key: str, plural: str, choices: list[str], which: str) -> KeysNeeded:
    return KeysNeeded(
        f"{source} has several {plural}: {listed(choices, _MOST_LISTED)}. Choose {which} as in "
        f"{spelled(f'problem.{key}', choices[0])} (in Python, {key}={choices[0]!r}).",
        {f"problem.{key}": choices[0]},
    )


def _of_roots(options: pd.DataFrame, source: str, wanted: list[str]) -> pd.DataFrame:
    """A root, or else an asset, for each name. Several roots of a table that names no assets are the assets."""
    parts = []
    for name in wanted:
        matches = (options[options[column].str.casefold() == name.casefold()] for column in ("root", "asset"))
        part = next((found for found in matches if len(found)), None)
        if part is None:
            known = _in_order(options["root"]) or [each for each in _in_order(options["asset"]) if each != _UNNAMED]
            remedy = f"Choose from: {listed(known, _MOST_LISTED)}." if known else "It names none: drop problem.root."
            raise InputError(f"{source} has no root {name!r}. {remedy}")
        unnamed = len(wanted) > 1 and (part["asset"] == _UNNAMED).all()
        parts.append(part.assign(asset=part["root"]) if unnamed else part)
    if not parts:
        raise InputError("problem.root is an empty list. Give one root for each asset.")
    return pd.concat(parts)


def _matching(wanted: str, expiries: list[str], source: str) -> str:
    """The expiry that `wanted` spells, in any way of writing a date, or whose month it is."""
    spellings = {wanted.casefold()}
    with suppress(ValueError):
        spellings.add(f"{float(wanted):.10g}")
    with suppress(InputError):
        spellings.add(str(to_dates([wanted], None, str)[0]))
    found = [each for each in expiries if each.casefold() in spellings or each[:-3] == wanted == each[:7]]
    if len(found) == 1:
        return found[0]
    if not expiries:
        raise InputError(f"{source} does not say when its options expire. Drop problem.expiry.")
    raise InputError(
        f"{source} has {'several expiries in' if found else 'no expiry'} {wanted} (problem.expiry). Choose from: "
        f"{listed(found or expiries, _MOST_LISTED)}."
    )
