"""From files and DataFrames to the quotes of one expiry. Both follow the same rules."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.problems.quotes.reading.layouts import KINDS, Columns, Layout, layout_of
from rrisk.problems.quotes.reading.options import options_in, places
from rrisk.problems.quotes.reading.series import Expiry, Root, chosen_series
from rrisk.tables.files import ReadOptions, read_table
from rrisk.tables.keys import KeysNeeded, TableKeys, spelled
from rrisk.tables.origin import Origin
from rrisk.tables.selection import select_rows
from rrisk.tables.sources import Frame, Source, listed

OneTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame
ChainSource: TypeAlias = OneTable | Sequence[OneTable] | Mapping[str, Any]
_OPTION = ["asset", "kind", "strike"]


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


class _Part(NamedTuple):
    table: Source
    layout: Layout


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
    parts: list[_Part] = []
    frames = []
    for kind, table in _tables(path, options):
        table = select_rows(table, where)
        if not len(table):
            raise InputError(f"{table.source} has no rows. Give at least one quote.")
        layout = layout_of(table, columns, kind)
        frames.append(options_in(table, layout).assign(part=len(parts)))
        parts.append(_Part(table, layout))
        if kind is not None and (frames[-1]["kind"] != kind).any():
            raise InputError(f"{table.source} was given as {kind}s, but holds others too. Give it as data.file.")
    source = " and ".join(dict.fromkeys(part.table.source for part in parts))
    everything = pd.concat(frames, ignore_index=True)
    found = chosen_series(everything, source, expiry, root)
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


def _tables(given: ChainSource, options: ReadOptions | None) -> Iterator[tuple[str | None, Source]]:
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


def _quoted(found: pd.DataFrame, parts: list[_Part], source: str) -> pd.DataFrame:
    """Each option that has a bid or an ask, once."""
    quotes = found.assign(bid=found["bid"].fillna(0.0), ask=found["ask"].where(found["ask"] > 0, np.inf))
    quotes = quotes[(quotes["bid"] > 0) | (quotes["ask"] < np.inf)].drop_duplicates([*_OPTION, "bid", "ask"])
    if quotes.empty:
        raise InputError(f"{source} holds no bid or ask above zero. Give at least one quote.")
    if quotes.duplicated(_OPTION).any():
        raise _repeated(quotes, parts)
    return quotes[[*_OPTION, "bid", "ask"]].reset_index(drop=True)


def _repeated(quotes: pd.DataFrame, parts: list[_Part]) -> InputError:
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


def _description(quotes: pd.DataFrame, parts: list[_Part], source: str, series: Mapping[str, list[str]]) -> str:
    counts = [f"{size:,} {kind}{'s' * (size != 1)}" for kind, size in quotes.groupby("kind").size().items()]
    chosen = "".join(f", {key} {listed(labels)}" for key, labels in series.items() if labels)
    used = dict.fromkeys(name for part in parts for name in part.layout.roles.values())
    return f"Used {' and '.join(counts)} from {source}{chosen}, columns {listed(list(used))}."


def _remarks(found: pd.DataFrame, parts: list[_Part]) -> Iterator[str]:
    for number, (table, layout) in enumerate(parts):
        yield from (*layout.notes, *table.notes)
        for position, leg in enumerate(layout.legs):
            own = found[(found["part"] == number) & (found["leg"] == position)]
            for name, side in {leg.bid: "bid", leg.ask: "ask"}.items():
                if len(rows := own.loc[own[side].isna(), "row"].to_numpy()):
                    yield f"{name} is missing in {places(table, rows)}, and constrains nothing there."
    if unpriced := int((found["ask"] == 0).sum()):
        yield f"Took {unpriced:,} ask{'s' * (unpriced != 1)} of zero to mean that nothing is offered."
