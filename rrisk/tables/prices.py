"""From price levels to the losses on one unit of each asset."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables import vocabulary as names_of
from rrisk.tables.columns import Reading, is_monotone
from rrisk.tables.vocabulary import is_named


def quoted_prices(reading: Reading, assets: Sequence[str], ragged: bool) -> Array:
    """The prices, without the days on which no asset has one. With `ragged`, NaN stands for any other gap."""
    prices = reading.table.numbers(assets, allow_missing=True)
    missing = np.isnan(prices)
    closed = missing.sum(axis=1) == len(assets)
    if not ragged and (gaps := np.argwhere(missing & ~closed[:, None])).size:
        row, asset = gaps[0]
        raise InputError(
            f"{assets[asset]} has no price in {reading.table.where(int(row))}, where other assets have one. Fill in "
            "its last price, remove the row, or leave the asset out of data.columns."
        )
    if closed.any():
        first = reading.table.where(int(np.argmax(closed)))
        reading.notes.append(f"Skipped the rows without any price: {closed.sum():,}, the first being {first}.")
        reading.keep(~closed)
    return prices[~closed]


def time_order(reading: Reading, rows: np.ndarray) -> np.ndarray:
    """The positions in `rows` from the oldest to the newest: many downloads put the newest first."""
    table = reading.table
    if len(rows) < 2:
        raise InputError(f"{table.source} has one row of prices, and a loss is the fall between two. Give more.")
    as_given = np.arange(len(rows))
    candidates = reading.keys.scenario_columns or reading.labels
    dated = [name for name in candidates if table.kind(name) == "date" or is_named(name, names_of.DATE)]
    years = names_of.named(names_of.YEAR, candidates)
    times = _times(reading, (dated or years)[0]) if dated or years else None
    if times is None:
        return as_given
    name = (dated or years)[0]
    times = times[rows]
    if is_monotone(times):
        if times[0] <= times[-1]:
            return as_given
        order = as_given[::-1]
    elif len(np.unique(times)) == len(times):
        order = np.argsort(times)
    else:
        raise InputError(
            f"{name} in {table.source} is out of order and repeats, so the rows are not one series of prices. Sort "
            "them, choose with data.where, or give data.scenario and data.risk."
        )
    reading.notes.append(f"Put the prices in the order of {name}, oldest first.")
    return order


def _times(reading: Reading, name: str) -> np.ndarray | None:
    table = reading.table
    if table.kind(name) == "number":
        return table.numbers([name])[:, 0]
    try:
        days = table.dates(name)
    except InputError:
        # Months and quarters, or days whose order no date shows, still tell which way time runs.
        days = pd.to_datetime(table.text(name), errors="coerce", format="mixed").to_numpy()
        if not np.isnat(days).any() and not is_monotone(days):
            raise
    if np.isnat(days).any():
        reading.warnings.append(f"{name} could not be read as dates, so the first row was taken for the oldest.")
        return None
    if len(np.unique(days)) < len(days):  # Within a day, the time decides.
        moments = pd.to_datetime(table.text(name), errors="coerce", format="ISO8601", utc=True)
        return days if moments.hasnans else moments.tz_localize(None).to_numpy()
    return days
