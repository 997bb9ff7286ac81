"""Tables for which one scenario a row is surely wrong. Each refusal gives the keys that would read the table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.errors import InputError
from rrisk.tables import vocabulary as names_of
from rrisk.tables.columns import Reading, is_monotone, is_whole, numbers_or_none
from rrisk.tables.grouping import MOST_RISKS, is_numbering, likely_count, some_row, warn_of_gaps
from rrisk.tables.keys import KeysNeeded, advice, typed
from rrisk.tables.other_kinds import named_kind
from rrisk.tables.sources import listed
from rrisk.tables.subtotals import marked_rows
from rrisk.tables.vocabulary import is_named, named

_FEW_GROUPS = 12
_CALENDARS = ((1800, 2300), (50, 99))
_AS_ROWS = "If each row is a scenario of its own, give data.scenario=false."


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
    curves = np.zeros(len(table), dtype=np.int64)
    for name in reading.labels:
        labels, codes = table.labels(name)
        if len(labels) <= len(table) / 3:
            curves = np.unique(curves * len(labels) + codes, return_inverse=True)[1]
    for name in losses:
        values = table.numbers([name], allow_missing=True)[:, 0]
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
    parts = {}
    for other in reading.labels:
        is_time = table.kind(other) == "date" or is_named(other, names_of.DATE, names_of.YEAR, names_of.COUNTER)
        if other != name and not (is_time and table.kind(other) != "text") and not is_named(other, names_of.SCENARIO):
            labels, own = table.labels(other)
            if 1 < len(labels) <= min(MOST_RISKS, 2 * len(table) / size):
                parts[other] = own
    for chosen in [*([other] for other in parts), *([list(parts)] if len(parts) > 1 else [])]:
        kinds = (
            pd.MultiIndex.from_arrays([parts[other] for other in chosen]).factorize()[0]
            if chosen[1:]
            else parts[chosen[0]]
        )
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
        values = reading.table.numbers([name], allow_missing=True)[:, 0]
        if is_whole(values) and is_monotone(values) and 0 <= values[0] <= 3:
            size = np.count_nonzero(np.diff(values)) + 1
            if _FEW_GROUPS < size < len(values) and size > values[-1] / 3:
                others = [amount for amount in amounts if amount != name]
                reading.warnings.append(
                    f"Column {name} was taken for a risk, but it counts upwards with repeats. If it numbers the "
                    f"scenarios, give {advice(scenario=name)}. Otherwise name the risks, such as {listed(others)}, "
                    "with data.columns."
                )
