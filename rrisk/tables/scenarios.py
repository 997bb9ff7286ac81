"""From a table to scenarios of losses: the steps in their order, for files and DataFrames alike.

The rows are filtered, each column is given its part, and the scenarios come in one of three ways: a row each, rows
added up by `data.scenario`, or years drawn from `data.rates`. Gains and prices then become losses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, count
from rrisk.core.errors import InputError
from rrisk.tables import doubts, events, grouping, oasis, totals
from rrisk.tables import names as names_of
from rrisk.tables.columns import Reading, amount_columns, is_monotone, nonnegative, refuse_unclear
from rrisk.tables.grouping import Groups
from rrisk.tables.keys import TableKeys, select_rows, typed
from rrisk.tables.names import is_named, listed, named
from rrisk.tables.origin import Origin
from rrisk.tables.table import Table

_MOST_IDENTIFIERS = 4


@dataclass(frozen=True, eq=False)
class Losses:
    """Scenarios in rows and risks in columns, with what a `Sample` carries.

    `roles` says what each column was taken for, and `suggested` has the keys that the warnings propose.
    """

    values: Array
    names: tuple[str, ...]
    weights: Array | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    origin: Origin
    roles: dict[str, str]
    suggested: dict[str, Any]


@dataclass(frozen=True)
class _Scenarios:
    """`rows` has a row of the table for each scenario, where prices need it."""

    kind: str
    amounts: Sequence[str]
    names: Sequence[str]
    values: Array
    weights: Array | None = None
    identifiers: pd.DataFrame | None = None
    rows: np.ndarray | None = None


def read_scenarios(table: Table, keys: TableKeys, seed: int = 0, ragged: bool = False) -> Losses:
    """The scenarios that the table means.

    `seed` fixes the years drawn from an event-loss table. With `ragged`, each risk is a sample of its own length, and
    NaN fills the rest of its column.
    """
    if not len(table):
        raise InputError(f"{table.source} has no rows. Give a row for each scenario.")
    keys = keys.found_in(table)
    known = oasis.recognised(table)
    reading = Reading(select_rows(table, keys.where), keys)
    if known is not None:
        known = oasis.apply_format(reading, known)
    doubts.refuse_other_family(reading)
    _assign_roles(reading, known is not None)
    if reading.keys.rates:
        found = _drawn(reading, known, count("seed", seed, at_least=0))
    elif reading.keys.scenario:
        found = _grouped(reading, known, table)
    else:
        found = _row_by_row(reading, ragged)
    doubts.doubt_views(reading)
    if known is not None:
        found = replace(found, kind=known.title)
    else:
        doubts.doubt_values(reading, found.amounts, found.names, found.values)
    return _described(reading, _as_losses(reading, found))


def _assign_roles(reading: Reading, is_oasis: bool) -> None:
    keys = reading.keys
    reading.roles.update(dict.fromkeys(keys.scenario_columns, "the event" if keys.rates else "the scenario"))
    for name, role in ((keys.weights, "weights"), (keys.risk, "the risk's name"), (keys.rates, "yearly rates")):
        if name:
            reading.roles[name] = role
    if keys.uncertainty and not keys.rates:
        raise InputError("data.uncertainty describes the losses of an event-loss table. Add data.rates, or drop it.")
    if keys.periods and not (keys.rates or is_oasis):
        raise InputError("data.periods is for Oasis tables and rates. Give the number of scenarios as data.scenarios.")
    if keys.rates is None and keys.weights is None and (rates := doubts.rate_column(reading)):
        doubts.check_rates(reading, rates)


def _row_by_row(reading: Reading, ragged: bool) -> _Scenarios:
    keys = reading.keys
    amounts = amount_columns(reading)
    doubts.check_exceedance(reading, amounts)
    if keys.scenario is None:
        doubts.check_identifiers(reading, amounts)
    if keys.risk is not None:
        return _stacked(reading, amounts, ragged)
    doubts.doubt_orientation(reading, amounts)
    if keys.values == "prices":
        values = _quoted_prices(reading, amounts, ragged)
    else:
        values = totals.without_total_rows(reading, amounts, reading.table.numbers(amounts, allow_missing=ragged))
    amounts, values = totals.without_total_columns(reading, amounts, values, chosen=keys.columns is not None)
    _check_columns(reading, amounts, values)
    table = reading.table
    weights = None if keys.weights is None else nonnegative(table, keys.weights, "weight")
    found = _Scenarios("table of scenarios", amounts, amounts, values, weights, _identifiers(reading))
    if keys.scenarios is None:
        return found
    identifiers = pd.DataFrame(index=range(len(table))) if found.identifiers is None else found.identifiers
    numbered = [name for name in identifiers if is_named(str(name), names_of.SCENARIO, names_of.PERIOD)]
    if numbered and identifiers[numbered[0]].is_unique:
        identifiers = identifiers[numbered[:1]]
    groups = grouping.padded(reading, Groups(np.arange(len(table)), identifiers, weights), keys.scenarios)
    everything = np.zeros((len(groups), len(amounts)), order="F")
    everything[groups.codes] = values
    return replace(found, values=everything, weights=groups.weights, identifiers=groups.identifiers)


def _stacked(reading: Reading, amounts: Sequence[str], ragged: bool) -> _Scenarios:
    """A sample of each risk, one below the other, with nothing to say which values belong together."""
    keys = reading.keys
    if not ragged or keys.weights is not None or keys.scenarios is not None or len(amounts) > 1:
        raise InputError(
            f"{typed(risk=keys.risk)} needs data.scenario, the column that says which rows belong together. Only "
            "problem=marginals_only does without, for one column of equally likely amounts."
        )
    if (marked := totals.marked_rows(reading, str(keys.risk))) is not None:
        totals.warn_of_subtotals(reading, str(keys.risk), marked)
    names, risks = grouping.risks_of(reading, amounts)
    places = pd.Series(risks).groupby(risks).cumcount().to_numpy()
    values = np.full((places.max() + 1, len(names)), np.nan)
    values[places, risks] = reading.table.numbers(amounts)[:, 0]
    return _Scenarios("long table", amounts, names, values)


def _grouped(reading: Reading, known: oasis.OasisTable | None, whole: Table) -> _Scenarios:
    keys = reading.keys
    amounts = amount_columns(reading)
    if known is None:
        doubts.check_exceedance(reading, amounts)
        if keys.values != "prices":
            totals.leave_out_subtotals(reading, amounts, keys.scenario_columns)
    if keys.columns is None and len(amounts) > 1:
        values = reading.table.numbers(amounts)
        amounts, values = totals.without_total_columns(reading, amounts, values, chosen=False)
        _check_columns(reading, amounts, values)
        del values
    if known is not None and oasis.has_own_periods(reading, known):
        groups = oasis.period_groups(reading, known)
    else:
        groups = grouping.scenario_groups(reading, whole)
        doubts.warn_of_merged_samples(reading, groups.codes)
    names, values = grouping.added_up(reading, groups, amounts)
    if keys.risk is None and keys.columns is not None:
        totals.without_total_columns(reading, names, values, chosen=True)
    filled = int(np.count_nonzero(np.bincount(groups.codes, minlength=len(groups))))
    empty = f", of which {len(groups) - filled:,} have no row and so no loss" * (filled < len(groups))
    if keys.values != "prices":
        reading.notes.insert(
            0, f"Added up the rows by {' and '.join(keys.scenario_columns)}: {len(groups):,} scenarios{empty}."
        )
    if keys.risk is None and len(names) == 1 and (breakdown := _breakdown(reading)):
        reading.notes.append(f"That is one risk. If {breakdown} names the risks, give {typed(risk=breakdown)}.")
    rows = grouping.some_row(groups.codes, len(groups)) if keys.values == "prices" else None
    kind = "year-loss table" if keys.risk is None else "long table"
    return _Scenarios(kind, amounts, names, values, groups.weights, groups.identifiers, rows)


def _breakdown(reading: Reading) -> str | None:
    """A column of text that could name the risks."""
    table = reading.table
    texts = (name for name in reading.labels if table.kind(name) == "text" and name not in (reading.keys.where or {}))
    return next((name for name in texts if 1 < len(table.labels(name)[0]) <= grouping.MOST_RISKS), None)


def _drawn(reading: Reading, known: oasis.OasisTable | None, seed: int) -> _Scenarios:
    described = events.set_aside_uncertainty(reading)
    amounts = amount_columns(reading)
    keys = reading.keys
    if keys.scenario is None:
        found = named(names_of.EVENT, reading.labels) or [n for n in reading.labels if n.casefold() == "id"]
        reading.keys = keys = replace(keys, scenario=found[0] if found else None)
        reading.roles.update(dict.fromkeys(found[:1], "the event"))
    if keys.scenario is None and keys.risk is not None:
        raise InputError("With data.rates and data.risk, give the column that names the event as data.scenario.")
    totals.leave_out_subtotals(reading, amounts, keys.scenario_columns)
    table = reading.table
    if len(amounts) > 1:
        amounts, values = totals.without_total_columns(
            reading, amounts, table.numbers(amounts), keys.columns is not None
        )
        _check_columns(reading, amounts, values)
    if keys.scenario:
        groups = grouping.groups_of(table, keys.scenario_columns)
        codes = groups.codes
        rates = grouping.shared_value(table, str(keys.rates), "rate", groups)
    else:
        codes = np.arange(len(table))
        rates = nonnegative(table, str(keys.rates), "rate")
    if known is not None or keys.periods is not None:
        rates = oasis.event_rates(reading, rates)
    if known is not None and "sample" in known.fields:
        rates = rates / known.samples  # Each sample is one equally likely outcome of its event.
    names, catalogue = events.events_of(reading, codes, rates, events.uncertainty_of(reading, amounts, described))
    values = events.drawn_years(reading, catalogue, seed)
    reading.seed = seed
    return _Scenarios("event-loss table", amounts, names, values)


def _check_columns(reading: Reading, amounts: Sequence[str], values: Array) -> None:
    keys = reading.keys
    if keys.columns is None:
        refuse_unclear(reading, amounts, values)
        doubts.doubt_columns(reading, amounts)
    elif keys.weights is None and not keys.rates:
        for name in named(names_of.WEIGHT, set(reading.table.columns) - set(amounts)):
            reading.warnings.append(f"The rows count equally. To weight them by {name}, give {typed(weights=name)}.")


def _identifiers(reading: Reading) -> pd.DataFrame | None:
    """The columns that say most about which row is which: names of scenarios, then times, then the rest."""
    table = reading.table

    def rank(name: str) -> int:
        if is_named(name, names_of.SCENARIO, names_of.PERIOD, names_of.DATE) or table.kind(name) in ("date", "index"):
            return 0
        return 1 if is_named(name, names_of.ID, names_of.EVENT, names_of.YEAR) else 2

    chosen = sorted(reading.labels, key=rank)[:_MOST_IDENTIFIERS]
    columns = {}
    for name in (name for name in reading.labels if name in chosen):
        labels, codes = table.labels(name)
        is_row_number = labels.dtype.kind == "i" and np.array_equal(labels[codes], np.arange(len(table)))
        if not (is_row_number and is_named(name, names_of.UNNAMED)):
            columns[name] = pd.Series(labels[codes], dtype=labels.dtype)
    return pd.DataFrame(columns) if columns else None


def _as_losses(reading: Reading, found: _Scenarios) -> _Scenarios:
    if reading.keys.values == "gains":
        reading.notes.append("The values are gains, so a loss is minus the value.")
        return replace(found, values=0.0 - found.values)
    if reading.keys.values != "prices":
        return found
    if found.rows is None and reading.keys.risk is not None:
        raise InputError("Prices in a long table need data.scenario, the column of their dates.")
    order = _time_order(reading, np.arange(len(found.values)) if found.rows is None else found.rows)
    later = order[1:]
    reading.notes.append(
        f"A loss is the fall in price from one row to the next, for one unit: {len(later):,} scenarios."
    )
    return replace(
        found,
        kind="table of prices",
        values=found.values[order[:-1]] - found.values[later],
        weights=None if found.weights is None else found.weights[later],
        identifiers=None if found.identifiers is None else found.identifiers.take(later).reset_index(drop=True),
    )


def _described(reading: Reading, found: _Scenarios) -> Losses:
    table = reading.table
    keys = reading.keys
    amounts = list(found.amounts)
    used = f"Used {len(table):,} row{'s' * (len(table) != 1)} of {table.source}, "
    used += f"column{'s' * (len(amounts) != 1)} {listed(amounts, 30)}"
    used += f", weighted by {keys.weights}." if keys.weights else "."
    given = keys.given()
    said = [used]
    if given.keys() - {"columns", "weights"}:
        article = "an" if found.kind[0] in "eO" else "a"
        said.append(f"Read {table.source} as {article} {found.kind}, with {typed(**given)}.")
    if keys.risk is not None:
        said.append(f"The risks, by {keys.risk}: {listed(found.names, 30)}.")
    skipped = {name: reason for name, reason in reading.skipped.items() if name not in reading.roles}
    said += [f"Skipped column {name}: {skipped[name]}." for name in table.columns if name in skipped]
    roles = dict.fromkeys(table.columns, "not used") | {name: f"skipped: {why}" for name, why in skipped.items()}
    roles |= dict.fromkeys(keys.where or (), "chooses the rows") | reading.roles
    roles |= dict.fromkeys(amounts, f"{'a risk' if keys.risk is None else 'the amount'} ({keys.values or 'losses'})")
    mapping = {"kind": found.kind, **given, "columns": amounts, "values": keys.values or "losses"}
    mapping |= {"rows": len(table), "scenarios": len(found.values), "risks": list(found.names)}
    if reading.seed is not None:
        mapping["seed"] = reading.seed
    has_identifiers = found.identifiers is not None and found.identifiers.shape[1] > 0
    origin = Origin(mapping, found.identifiers if has_identifiers else None, drawn=reading.seed is not None)
    notes = (*said, *reading.notes, *table.notes)
    warnings = tuple(reading.warnings)
    return Losses(found.values, tuple(found.names), found.weights, notes, warnings, origin, roles, reading.suggested)


def _quoted_prices(reading: Reading, assets: Sequence[str], ragged: bool) -> Array:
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


def _time_order(reading: Reading, rows: np.ndarray) -> np.ndarray:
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
        return table.numbers(name)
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
