"""Warnings about a reading that is doubtful but may be meant. Giving the key that each names ends it."""

import math
import re
from collections.abc import Sequence

import numpy as np

from rrisk.core.checks import Array
from rrisk.tables import vocabulary as names_of
from rrisk.tables.columns import Reading, is_monotone, is_whole
from rrisk.tables.keys import typed
from rrisk.tables.sources import listed, words
from rrisk.tables.vocabulary import is_named, named

_PROBE_ROWS = 5000
_LARGEST_CODE = 20
_FEWEST_ACROSS = 10
_MOST_VIEWS = 6
_SCENARIO_HEADING = re.compile(r"(scenario|scen|sim|simulation|trial|path) ?\d+|\d{4} \d\d \d\d( .*)?|\d\d? \w+ \d{4}")
_AS_THEY_ARE = "To keep the values as they are, give data.values=losses."


def doubt_columns(reading: Reading, amounts: Sequence[str]) -> None:
    """Warn of columns that were taken for risks, and are probably something else."""
    if reading.keys.columns is not None or len(amounts) < 2:
        return
    found = _odd_prices(reading, amounts) | _odd_names(reading, amounts) | _odd_values(reading, amounts)
    rest = [name for name in amounts if name not in found]
    if found and rest:
        causes = "; ".join([f"{name} {found[name]}" for name in amounts if name in found][:6])
        reading.warnings.append(f"Taken for a risk, and perhaps none: {causes}. {_choose(reading, rest)}")
    views = list(dict.fromkeys(names[0] for pattern in names_of.PERSPECTIVES if (names := named(pattern, rest))))
    if len(views) > 1:
        kept = [name for name in rest if name == views[-1] or not is_named(name, *names_of.PERSPECTIVES)]
        reading.warnings.append(
            f"{listed(views)} were taken for separate risks, but are named like views of the same loss. "
            + _choose(reading, kept)
        )


def doubt_orientation(reading: Reading, amounts: Sequence[str]) -> None:
    """Warn if the columns are headed like scenarios, as in a report with a row for each trade."""
    keys = reading.keys
    if keys.columns is not None or keys.scenario is not None or len(amounts) < _FEWEST_ACROSS:
        return
    if all(_SCENARIO_HEADING.fullmatch(words(name)) for name in amounts):
        reading.warnings.append(
            f"The columns {listed(amounts, 3)} were taken for risks, but are headed like scenarios. If they are, "
            "transpose the table, so that each scenario has a row. If not, give data.scenario=false."
        )


def doubt_views(reading: Reading) -> None:
    """Warn if rows that state the same losses in several ways, such as gross and net, were all used."""
    for name in reading.labels:
        if name in (reading.keys.where or {}):
            continue
        is_view = is_named(name, names_of.VIEW)
        if not is_view and reading.table.kind(name) != "text":
            continue
        labels, codes = reading.table.labels(name)
        views = [str(label) for label in labels[np.flatnonzero(np.bincount(codes))[: _MOST_VIEWS + 1]]]
        kinds = sum(any(pattern.fullmatch(words(view)) for view in views) for pattern in names_of.PERSPECTIVES)
        if len(views) > 1 and (is_view or (kinds > 1 and len(views) <= _MOST_VIEWS)):
            where = dict(reading.keys.where or {}) | {name: views[0]}
            reading.warnings.append(
                f"The rows of every {name} were used: {listed(views, _MOST_VIEWS)}. If those are views of the same "
                f"losses, they count more than once. Choose one, as with {reading.suggest(where=where)}."
            )


def _odd_names(reading: Reading, amounts: Sequence[str]) -> dict[str, str]:
    keys = reading.keys
    found: dict[str, str] = {}
    has_the_loss = bool((keys.rates or keys.scenario) and named(names_of.THE_LOSS, amounts))
    may_be_losses = (names_of.THE_LOSS,) if keys.rates else (names_of.LOSS, names_of.COST)
    for name in amounts:
        if is_named(name, names_of.NOT_A_LOSS) and not is_named(name, names_of.LOSS_AMOUNT):
            found[name] = "is not named like a loss"
        elif is_named(name, names_of.DERIVED):
            found[name] = "is named like a running total or a risk figure"
        elif is_named(name, names_of.DEVIATION):
            found[name] = "is named like a deviation"
        elif is_named(name, names_of.MAYBE_RATE) and keys.rates is None and _is_dwarfed(reading, name, amounts):
            found[name] = f"may hold yearly rates ({typed(rates=name)})"
        elif has_the_loss and not is_named(name, *may_be_losses):
            found[name] = "stands beside the event's loss"
    if named(names_of.UNNAMED, amounts) == [reading.table.columns[0]]:
        found[reading.table.columns[0]] = "has no name, like an index"
    closes = named(names_of.CLOSE, amounts)
    if closes and len(named(names_of.BAR, amounts)) >= 2:
        found |= {name: "describes the same asset" for name in amounts if name != closes[-1]}
    return found


def _odd_prices(reading: Reading, amounts: Sequence[str]) -> dict[str, str]:
    """Prices among gains, and among prices the other columns of a download, such as the volume."""
    if reading.keys.values == "gains":
        return dict.fromkeys(named(names_of.CLOSE, amounts), "is named like a price")
    if reading.keys.values != "prices":
        return {}
    found = {}
    for name, column in zip(amounts, _probe(reading, amounts).T, strict=True):
        column = column[~np.isnan(column)]
        sizes = np.maximum(np.abs(column[1:]), np.abs(column[:-1]))
        jumps = len(column) >= 12 and np.mean(np.abs(np.diff(column)) > 0.1 * sizes) > 0.5
        if re.sub(r"( \(\d+\)|\.\d+)$", "", name) in set(amounts) - {name}:
            found[name] = "repeats the name of another"
        elif is_named(name, names_of.VOLUME) or (jumps and reading.keys.risk is None):
            found[name] = "does not look like a price"
    return found


def _probe(reading: Reading, amounts: Sequence[str]) -> Array:
    table = reading.table
    head = table.take(np.arange(_PROBE_ROWS)) if len(table) > _PROBE_ROWS else table
    return head.numbers(amounts, allow_missing=True)


def _odd_values(reading: Reading, amounts: Sequence[str]) -> dict[str, str]:
    """Flags, and in rows that are added up, codes such as a line's number."""
    table = reading.table
    probe = dict(zip(amounts, np.nan_to_num(_probe(reading, amounts)).T, strict=True))
    small = [name for name, values in probe.items() if is_whole(values) and np.abs(values).max() <= _LARGEST_CODE]
    if len(small) == len(amounts):  # Among default indicators or small counts, these are amounts like the others.
        return {}
    found = {}
    for name in small:
        values = np.nan_to_num(table.numbers([name], allow_missing=True)[:, 0])
        if not is_whole(values) or not values.any():
            continue
        if 0 <= values.min() <= values.max() <= 1:
            found[name] = "holds only 0 and 1"
        elif reading.keys.scenario and 1 <= values.min() <= values.max() <= min(_LARGEST_CODE, len(values) / 3):
            found[name] = f"holds a few whole numbers, like codes ({typed(risk=name)})"
    return found


def _choose(reading: Reading, names: list[str]) -> str:
    keys = reading.suggest(columns=names)
    return f"Name the risks, as with {keys}." if len(names) <= 12 else "Name the risks with data.columns."


def _is_dwarfed(reading: Reading, name: str, amounts: Sequence[str]) -> bool:
    values = np.nan_to_num(reading.table.numbers(amounts, allow_missing=True))
    own = values[:, list(amounts).index(name)]
    return bool(own.min() >= 0 and np.median(own) < 1 and 100 * own.mean() < values.mean(axis=0).max())


def doubt_values(reading: Reading, amounts: Sequence[str], names: Sequence[str], values: Array) -> None:
    """Warn if the scenarios' values look like gains or prices. `amounts` are the columns that they came from."""
    if reading.keys.values is not None:
        return
    table = reading.table
    has_negatives = bool(np.nanmin(values) < 0)
    titles = [name for name in dict.fromkeys([*amounts, *names]) if not is_named(name, names_of.RETURN_PERIOD)]
    gains = named(names_of.GAINS, titles)
    if has_negatives:
        negative = {name for name, low in zip(names, np.nanmin(values, axis=0), strict=True) if low < 0}
        signed = [name for name in titles if name in negative or name not in names]
        gains += [name for name in named(names_of.SIGNED_GAINS, signed) if "loss" not in words(name)]
        if not gains and is_named(table.source, names_of.GAINS) and not named(names_of.LOSS_AMOUNT, titles):
            gains = [table.source]
    is_dated = any(
        table.kind(name) == "date" or reading.skipped.get(name) == "dates"
        for name in (*reading.labels, *reading.keys.scenario_columns)
    )
    is_signed_series = is_dated and has_negatives and np.mean(values < 0) > 0.25
    if gains:
        reading.warnings.append(
            f"{listed(list(dict.fromkeys(gains)), 4)}: the name suggests that gains are positive, but the values were "
            f"taken for losses, which gives the wrong tail. If so, give {reading.suggest(values='gains')}. "
            + _AS_THEY_ARE
        )
    elif not reading.keys.rates and (prices := _price_columns(names, values, is_dated)):
        reading.warnings.append(
            f"{listed(prices, 4)}: the values look like prices, but were taken for losses. For the fall from one row "
            f"to the next, give {reading.suggest(values='prices')}. {_AS_THEY_ARE}"
        )
    elif is_signed_series and _are_small(values) and not named(names_of.LOSS_AMOUNT, [*titles, table.source]):
        reading.warnings.append(
            f"{listed(names, 4)}: the values look like returns, but were taken for losses, which gives the wrong tail. "
            f"If so, give {reading.suggest(values='gains')}. {_AS_THEY_ARE}"
        )
    elif is_signed_series:
        reading.notes.append("Positive values are losses. If they are gains, give data.values=gains.")


def _are_small(values: Array) -> bool:
    """Whether the values are a few percent, written as decimals."""
    return bool(np.nanmax(np.abs(values)) < 1 and np.nanstd(values) < 0.1)


def _price_columns(names: Sequence[str], values: Array, is_dated: bool) -> list[str]:
    head = values[:_PROBE_ROWS]
    # Sorted scenarios move in small steps too.
    if not is_dated and any(is_monotone(column) and np.ptp(column) > 0 for column in (head.sum(axis=1), *head.T)):
        return []
    return [
        name
        for name, column in zip(names, head.T, strict=True)
        if _wanders(column[~np.isnan(column)]) or (is_dated and is_named(name, names_of.CLOSE) and column.min() > 0)
    ]


def _wanders(column: Array) -> bool:
    """Whether positive values move in small steps, both ways, and stay near the one before."""
    if len(column) < 12 or column.min() <= 0 or is_monotone(column):
        return False
    logs = np.log(column)
    steps = np.diff(logs)
    # Von Neumann's ratio is 2 for independent draws, give or take 2 / √n, and near 0 for a random walk.
    ratio = np.mean(steps**2) / np.var(logs)
    limit = np.clip(2 - 8 / math.sqrt(len(column)), 0.5, 0.8) if len(column) < 100 else 0.3
    rises = np.mean(steps[steps != 0] > 0)
    return bool(ratio < limit and np.median(np.abs(steps)) < 0.1 and np.mean(steps != 0) > 0.5 and 0.15 < rises < 0.85)
