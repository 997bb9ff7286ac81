"""Readings that are surely wrong, which are refused, and those that are doubtful, which are warned of.

The checks go by the columns' names and the values' shape. Each message gives the keys that would read the table the
other way, and giving either key ends it.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.tables import names as names_of
from rrisk.tables.columns import Reading, is_monotone, is_whole, numbers_or_none
from rrisk.tables.grouping import MOST_RISKS, is_numbering, likely_count, some_row, warn_of_gaps
from rrisk.tables.keys import KeysNeeded, advice, typed
from rrisk.tables.names import is_named, listed, named, words
from rrisk.tables.other_kinds import named_kind
from rrisk.tables.totals import marked_rows

_FEW_GROUPS = 12
_CALENDARS = ((1800, 2300), (50, 99))
_AS_ROWS = "If each row is a scenario of its own, give data.scenario=false."
_PROBE_ROWS = 5000
_LARGEST_CODE = 20
_FEWEST_ACROSS = 10
_MOST_VIEWS = 6
_SCENARIO_HEADING = re.compile(r"(scenario|scen|sim|simulation|trial|path) ?\d+|\d{4} \d\d \d\d( .*)?|\d\d? \w+ \d{4}")
_AS_THEY_ARE = "To keep the values as they are, give data.values=losses."


def refuse_other_family(reading: Reading) -> None:
    if reading.keys.columns is None and (found := named_kind(reading.table)):
        raise InputError(
            f"{reading.table.source} is {found.title}, not a table of losses. Use problem={found.family}, or name the "
            "risks with data.columns."
        )


def rate_column(reading: Reading) -> str | None:
    """The unused column that gives each row's yearly rate, if there is one."""
    table = reading.table
    keys = reading.keys
    free = [name for name in table.columns if name not in reading.roles and name not in (keys.columns or ())]
    has_events = any(is_named(name, names_of.EVENT, names_of.DEVIATION) for name in table.columns)
    for name in named(names_of.RATE, free) + named(names_of.MAYBE_RATE, free):
        rates = numbers_or_none(table, name)
        others = [other for other in table.columns if other != name and table.kind(other) == "number"]
        if rates is None or not others or rates.min() < 0:
            continue
        # A "Rate" may also be an interest rate, or the loss that it causes.
        is_series = any(is_named(other, names_of.DATE, names_of.SCENARIO) for other in table.columns)
        is_small = np.median(rates) < 1 and not is_whole(rates) and not is_series
        if (
            is_named(name, names_of.RATE)
            or (has_events and not is_whole(rates))
            or (is_small and named(names_of.LOSS, others))
        ):
            return name
    return None


def check_rates(reading: Reading, name: str) -> None:
    """Refuse rows that carry rates, unless they have been given their years already."""
    table = reading.table
    keys = reading.keys
    if keys.scenario:
        has_years = not named(names_of.EVENT, keys.scenario_columns)
    else:
        years = [column for column in table.columns if is_named(column, names_of.SCENARIO, names_of.PERIOD)]
        has_years = any(1 < len(table.labels(column)[0]) < len(table) for column in years)
    if not has_years:
        raise KeysNeeded(
            f"The rows of {table.source} carry rates, in column {name}: they are events, not equally likely scenarios. "
            f"To draw years from them, give {advice(rates=name)}. If they are no rates, give data.rates=false.",
            {"rates": name},
        )
    reading.skipped[name] = "the events' rates"
    if not keys.scenario:
        reading.warnings.append(f"The rates in {name} were not used. To draw years, give {advice(rates=name)}.")


def check_exceedance(reading: Reading, amounts: Sequence[str]) -> None:
    """Refuse the points of an exceedance curve. Ranked scenarios with their return periods get a warning."""
    table = reading.table
    keys = reading.keys
    free = [name for name in table.columns if name not in reading.roles and name not in (keys.columns or ())]
    for name in (named(names_of.RETURN_PERIOD, free) or named(names_of.EXCEEDANCE, free))[:1]:
        column = numbers_or_none(table, name)
        losses = [amount for amount in amounts if amount != name and amount not in named(names_of.EXCEEDANCE, amounts)]
        losses = losses or [amount for amount in amounts if amount != name]
        if column is None or len(column) < len(table) or not losses or column.min() < 0:
            return
        is_period = is_named(name, names_of.RETURN_PERIOD) and column.min() > 0
        if not is_period and column.max() > 100:
            return
        chances = np.sort(1 / column if is_period else column / (100 if column.max() > 1 else 1))
        is_curve = _rises_with(reading, column, losses)
        step = float(np.median(np.diff(chances))) if len(chances) >= 10 else 0.0
        is_ranked = step > 0 and abs(step * (len(chances) - 1) / np.ptp(chances) - 1) < 0.1
        is_settled = keys.scenario is not None or keys.scenarios is not None
        has_scenarios = any(is_named(label, names_of.SCENARIO, names_of.PERIOD) for label in reading.labels)
        if is_curve and not is_ranked and not is_settled and not (has_scenarios and len(table) > 30):
            raise InputError(
                f"{table.source} is an exceedance curve: its rows are points of a distribution, by {name}, and not "
                "scenarios. Use the year-loss table that it came from, with data.scenario and data.scenarios, or the "
                f"event-loss table, with data.rates. {_AS_ROWS}"
            )
        if name in amounts and (is_period or is_curve):
            reading.warnings.append(
                f"Column {name} was taken for a risk, but a return period or a probability is no loss. To leave it "
                f"out, give {reading.suggest(columns=losses)}."
            )
        if is_curve and is_ranked and not is_settled and len(chances) * step < 0.9:
            reading.warnings.append(
                f"By {name}, the rows are only the largest {len(table):,} of {round(1 / step):,} scenarios. To count "
                f"the others as without loss, give {reading.suggest(scenarios=round(1 / step))}."
            )


def _rises_with(reading: Reading, column: np.ndarray, losses: Sequence[str]) -> bool:
    """Whether some loss follows the column, over all rows or within each curve that the labels tell apart."""
    table = reading.table
    curves = table.combinations([name for name in reading.labels if len(table.labels(name)[0]) <= len(table) / 3])
    for name in losses:
        values = table.numbers(name, allow_missing=True)
        for sign in (1, -1):
            order = np.lexsort((sign * values, column, curves))
            is_step = (np.diff(curves[order]) == 0) & (np.diff(column[order]) > 0)
            steps = sign * np.diff(values[order])[is_step]
            if steps.size and (steps >= 0).all() and steps.any():
                return True
    return False


def check_identifiers(reading: Reading, amounts: Sequence[str]) -> None:
    """Refuse a table in which a scenario's identifier repeats, and warn where one may."""
    table = reading.table
    patterns = (names_of.SCENARIO, names_of.PERIOD, names_of.MAYBE_SCENARIO)
    by_name = [name for pattern in patterns for name in named(pattern, reading.labels)]
    dated = [name for name in reading.labels if table.kind(name) == "date" or is_named(name, names_of.DATE)]
    numbered = [name for name in reading.labels if is_named(name, names_of.ID, names_of.EVENT, names_of.YEAR)]
    for name in dict.fromkeys([*by_name, *dated, *numbered]):
        labels, codes = table.labels(name)
        if len(labels) == len(table):
            if is_named(name, names_of.SCENARIO, names_of.PERIOD):
                if reading.keys.scenarios is None and reading.keys.weights is None and reading.keys.values != "prices":
                    warn_of_gaps(reading, name, labels)
                return
        elif len(labels) > 1 and _check_repeats(reading, amounts, name, labels, codes):
            return
    if reading.keys.columns is None:
        _warn_of_unnamed_numbering(reading, amounts)


def _check_repeats(reading: Reading, amounts: Sequence[str], name: str, labels: np.ndarray, codes: np.ndarray) -> bool:
    """Whether anything was said about a column whose values repeat."""
    table = reading.table
    crossed = _crossed_with(reading, name, codes, len(labels))
    others = [other for other in named(names_of.EVENT, reading.labels) if other != name]
    has_events = any(len(table.labels(other)[0]) > 2 for other in others)
    is_many = len(labels) > _FEW_GROUPS
    is_period = is_named(name, names_of.PERIOD)
    is_counter = is_named(name, names_of.PERIOD, names_of.MAYBE_SCENARIO) and not _is_calendar(labels)
    is_sure = (
        is_named(name, names_of.SCENARIO)
        or (is_counter and is_numbering(labels) and is_many)
        or (is_period and has_events)
        or (bool(crossed) and len(amounts) == 1 and not is_named(name, names_of.ID))
    )
    # Claims by calendar year come in their hundreds, quarters in fours, and catastrophes a few at a time.
    is_irregular = len(table) < 10 * len(labels) and is_many and np.ptp(np.bincount(codes)[1:-1]) > 0
    is_in_order = has_events and is_numbering(labels) and is_monotone(codes)
    if not (is_sure or crossed or (is_irregular and (is_period or is_in_order))):
        return False
    keys = _keys_for(reading, name, labels, crossed)
    if reading.keys.values is None and len(named(names_of.GAINS, amounts)) == len(amounts):
        keys["values"] = "gains"
    cause = f"{name} repeats in {table.source}: {len(table):,} rows share {len(labels):,} values"
    remedy = f"To add up the rows of each, give {advice(**keys)}."
    if "scenarios" in keys:
        remedy += " Check that number: it counts all scenarios, also those without a row."
    if len(labels) <= _FEW_GROUPS and not crossed and not has_events:
        remedy += f" To use only one, give {typed(where=dict(reading.keys.where or {}) | {name: labels[0]})}."
    if is_sure:
        raise KeysNeeded(f"{cause}, so a row is not a scenario. {remedy} {_AS_ROWS}", keys)
    reading.warnings.append(f"{cause}, but each row was taken for a scenario. {remedy} {_AS_ROWS}")
    return True


def _is_calendar(labels: np.ndarray) -> bool:
    """Whether labels read like 1988 or 88."""
    return is_numbering(labels) and any(low <= labels.min() <= labels.max() <= high for low, high in _CALENDARS)


def warn_of_merged_samples(reading: Reading, codes: np.ndarray) -> None:
    """Rows of different simulations are alternatives, and must not be added up. Row r is in scenario `codes[r]`."""
    for name in reading.labels:
        if is_named(name, names_of.SCENARIO, names_of.MAYBE_SCENARIO) and name not in (reading.keys.where or {}):
            own = reading.table.labels(name)[1]
            if (own[some_row(codes, int(codes.max()) + 1)][codes] != own).any():
                reading.warnings.append(
                    f"Rows that differ in {name} were added up. If they are separate scenarios, give "
                    f"{reading.suggest(scenario=[*reading.keys.scenario_columns, name])}, or choose with data.where."
                )


def _crossed_with(reading: Reading, name: str, codes: np.ndarray, size: int) -> list[str]:
    """The columns of labels that occur once in nearly every scenario, as the risks of a long table do."""
    table = reading.table
    if size < 3 or len(table) < 1.5 * size:
        return []
    parts = []
    for other in reading.labels:
        is_time = table.kind(other) == "date" or is_named(other, names_of.DATE, names_of.YEAR, names_of.COUNTER)
        if other == name or (is_time and table.kind(other) != "text") or is_named(other, names_of.SCENARIO):
            continue
        if 1 < len(table.labels(other)[0]) <= min(MOST_RISKS, 2 * len(table) / size):
            parts.append(other)
    for chosen in [*([other] for other in parts), *([parts] if len(parts) > 1 else [])]:
        kinds = table.combinations(chosen)
        count = int(kinds.max()) + 1
        if len(table) >= 0.7 * size * count and pd.Index(codes.astype(np.int64) * count + kinds).is_unique:
            return chosen
    return []


def _keys_for(reading: Reading, name: str, labels: np.ndarray, crossed: list[str]) -> dict[str, Any]:
    keys: dict[str, Any] = {"scenario": name}
    if not crossed and is_numbering(labels):
        keys["scenarios"] = likely_count(labels)
    risk = reading.keys.risk or next(iter(crossed), None)
    where = dict(reading.keys.where or {})
    for other in crossed[1:]:  # One breakdown gives the risks, and the others their totals.
        if (marked := marked_rows(reading, other)) is not None:
            where[other] = reading.table.text(other)[np.argmax(marked)]
    if risk is not None:
        keys["risk"] = risk
    return keys | ({"where": where} if where else {})


def _warn_of_unnamed_numbering(reading: Reading, amounts: Sequence[str]) -> None:
    """A column such as 1, 1, 2, 4, 4, 4, 5 numbers scenarios, whatever its name."""
    if len(amounts) < 2 or len(reading.table) < 20:
        return
    for name in amounts[:2]:
        values = reading.table.numbers(name, allow_missing=True)
        if is_whole(values) and is_monotone(values) and 0 <= values[0] <= 3:
            size = np.count_nonzero(np.diff(values)) + 1
            if _FEW_GROUPS < size < len(values) and size > values[-1] / 3:
                others = [amount for amount in amounts if amount != name]
                reading.warnings.append(
                    f"Column {name} was taken for a risk, but it counts upwards with repeats. If it numbers the "
                    f"scenarios, give {advice(scenario=name)}. Otherwise name the risks, such as {listed(others)}, "
                    "with data.columns."
                )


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
        values = np.nan_to_num(table.numbers(name, allow_missing=True))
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
