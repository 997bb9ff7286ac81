"""Add up the rows of a table by scenario and by risk: year-loss tables and long tables."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.tables import names as names_of
from rrisk.tables.columns import Reading, are_dates, nonnegative
from rrisk.tables.keys import KeysNeeded, advice, typed
from rrisk.tables.names import is_named, listed
from rrisk.tables.spelling import CALCULATE, NOT_CALCULATED
from rrisk.tables.table import Table
from rrisk.tables.totals import MARK

MOST_RISKS = 2000


@dataclass(frozen=True)
class Groups:
    """Row r of the table belongs to scenario `codes[r]`. `identifiers` has a row for each, even if empty."""

    codes: np.ndarray
    identifiers: pd.DataFrame
    weights: Array | None = None

    def __len__(self) -> int:
        return len(self.identifiers)


def groups_of(table: Table, columns: Sequence[str]) -> Groups:
    """One group for each combination of labels that occurs."""
    parts = {name: filled_labels(table, name) for name in columns}
    codes = table.combinations(columns) if columns[1:] else parts[columns[0]][1]
    rows = some_row(codes, int(codes.max()) + 1)
    return Groups(codes, pd.DataFrame({name: found[own[rows]] for name, (found, own) in parts.items()}))


def filled_labels(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    labels, codes = table.labels(name)
    if labels.dtype.kind == "O" and (empty := np.flatnonzero(labels == "")).size:
        row = table.where(int(np.argmax(codes == empty[0])))
        raise InputError(f"Column {name} is empty in {row}, so the row belongs nowhere. Fill it in, or remove the row.")
    if labels.dtype.kind == "O" and NOT_CALCULATED in labels:
        raise InputError(f"Column {name} of {table.source} has formulas with no stored values. {CALCULATE}")
    return labels, codes


def some_row(codes: np.ndarray, size: int) -> np.ndarray:
    """For each group, one of its rows."""
    rows = np.zeros(size, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def shared_value(table: Table, name: str, what: str, groups: Groups) -> Array:
    """Each group's value in a column that must not vary within a group, such as its weight."""
    values = nonnegative(table, name, what)
    rows = some_row(groups.codes, len(groups))
    shared = values[rows]
    if (unequal := np.flatnonzero(np.abs(shared[groups.codes] - values) > 1e-6 * values)).size:
        row = int(unequal[0])
        other = int(rows[groups.codes[row]])
        raise InputError(
            f"The {what} is {values[row]:g} in {table.where(row)} and {values[other]:g} in {table.where(other)}, which "
            f"has the same {listed(list(groups.identifiers))}. Give both rows one {what}, or keep one with data.where."
        )
    return shared


def scenario_groups(reading: Reading, whole: Table) -> Groups:
    """The scenarios of `data.scenario`, with those of `data.scenarios` that have no row. `whole` is unfiltered."""
    table = reading.table
    keys = reading.keys
    groups = groups_of(table, keys.scenario_columns)
    weights = None if keys.weights is None else shared_value(table, keys.weights, "weight", groups)
    groups = Groups(groups.codes, groups.identifiers, weights)
    if keys.scenarios is not None:
        return padded(reading, groups, keys.scenarios)
    if len(keys.scenario_columns) == 1 and keys.values != "prices":
        name = keys.scenario_columns[0]
        before = len(whole.labels(name)[0]) if keys.where and name not in keys.where else 0
        if before > len(groups) + (len(whole.rows_matching(name, MARK)) > 0 if before else 0):
            reading.warnings.append(
                f"data.where leaves no row in {before - len(groups):,} of the {before:,} scenarios, so those were left "
                f"out. If they count as without loss, give the number of all scenarios: data.scenarios, {before} or "
                f"more. If not, give {typed(scenarios=len(groups))}."
            )
        else:
            warn_of_gaps(reading, name, groups.identifiers[name].to_numpy())
    return groups


def padded(reading: Reading, groups: Groups, size: int) -> Groups:
    """`size` scenarios. The new ones get the unused numbers where those are plain, and share what weight is left."""
    if size < len(groups):
        raise InputError(
            f"{reading.table.source} has {len(groups):,} scenarios with a row, more than data.scenarios={size}. "
            "Give the number of all scenarios, those without a loss included."
        )
    places = np.arange(len(groups))
    identifiers = groups.identifiers.convert_dtypes().reindex(range(size)) if size > len(groups) else groups.identifiers
    if groups.identifiers.shape[1] == 1 and is_numbering(labels := groups.identifiers.iloc[:, 0].to_numpy()):
        name = str(identifiers.columns[0])
        low, high = int(labels.min()), int(labels.max())
        first = min(low, 1) if high - min(low, 1) < size else low
        if high - first == size - 1 or (first <= 1 and high - first < size):
            places = labels - first
            identifiers = pd.DataFrame({name: np.arange(first, first + size)})
        elif high - first >= size > len(groups) and is_named(name, names_of.SCENARIO, names_of.PERIOD):
            reading.warnings.append(f"{name} runs from {low} to {high}, which is more than data.scenarios={size}.")
    return Groups(places[groups.codes], identifiers, _padded_weights(reading, groups.weights, places, size))


def _padded_weights(reading: Reading, given: Array | None, places: np.ndarray, size: int) -> Array | None:
    if given is None or (given.min() == given.max() and given[0] > 0):
        return None
    if len(given) < size and given.sum() > 1 + 1e-4:
        raise InputError(
            f"The weights in {reading.table.source} add up to {given.sum():g}, so nothing is left for the "
            f"{size - len(given):,} scenarios without a row. Give probabilities, or a row for each scenario."
        )
    weights = np.full(size, max(1 - given.sum(), 0) / max(size - len(given), 1))
    weights[places] = given
    return weights


def is_numbering(labels: np.ndarray) -> bool:
    """Whether labels may count scenarios, as 1, 2, 4, ... do."""
    return labels.dtype.kind in "iu" and labels.min() >= 0 and not are_dates(labels)


def likely_count(labels: np.ndarray) -> int:
    """How many scenarios were probably numbered: 10,000 if the last of many labels is 9,998."""
    low, high = int(labels.min()), int(labels.max())
    if low >= 1800 and high <= 2300:
        return high - low + 1
    size = high + (low == 0)
    return roundest(size, size + 5 * (size - len(labels)) / len(labels))  # Within five mean gaps.


def roundest(fewest: int, most: float) -> int:
    """The whole number in this range that ends in the most zeros."""
    rounded = (-(-fewest // 10**digits) * 10**digits for digits in range(len(str(fewest)), -1, -1))
    return next(candidate for candidate in rounded if candidate <= most)


def warn_of_gaps(reading: Reading, name: str, labels: np.ndarray) -> None:
    """Numbers that are passed over are probably years without a loss."""
    if not is_numbering(labels) or name in (reading.keys.where or {}):
        return
    low, high = int(labels.min()), int(labels.max())
    is_unbroken = high - low + 1 == len(labels) and (low <= 1 or low > len(labels) / 2)
    is_sparse = len(labels) < (high - low) / 2 and not is_named(name, names_of.SCENARIO, names_of.PERIOD)
    if not is_unbroken and not is_sparse:
        reading.warnings.append(
            f"{name} runs from {low} to {high}, but only {len(labels):,} of its values have a row. If the others had "
            f"no loss, the figure is too high: give the number of all scenarios, such as "
            f"{reading.suggest(scenarios=likely_count(labels))}. "
            f"If there are no others, give {typed(scenarios=len(labels))}."
        )


def risks_of(reading: Reading, amounts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The risks' names, and for each row the position of its first risk. Each further amount has the next one."""
    table = reading.table
    name = reading.keys.risk
    if name is None:
        return list(amounts), np.zeros(len(table), dtype=np.int8)
    if len(amounts) > 1 and reading.keys.columns is None:
        likely = (names_of.named(names_of.LOSS, amounts) or names_of.named(names_of.GAINS, amounts) or amounts)[0]
        raise KeysNeeded(
            f"With {typed(risk=name)}, one column holds the amounts, but {table.source} has {listed(amounts)}. Choose, "
            f"as with {advice(columns=[likely])}. If you name several, each makes risks of its own.",
            {"columns": [likely]},
        )
    labels, codes = filled_labels(table, name)
    if len(labels) * len(amounts) > MOST_RISKS:
        raise InputError(
            f"Column {name} of {table.source} gives {len(labels) * len(amounts):,} risks, and the limit is "
            f"{MOST_RISKS:,}. Give a coarser column as data.risk, or keep some of the risks with data.where."
        )
    merged, folded = pd.factorize(np.array([_plainly(label) for label in labels], dtype=object))
    spellings = [str(labels[np.argmax(merged == position)]) for position in range(len(folded))]
    if len(folded) < len(labels):
        reading.notes.append(f"Took labels in {name} that differ only in case, spacing or a full stop for one risk.")
    names = spellings if len(amounts) == 1 else [f"{risk} {amount}" for risk in spellings for amount in amounts]
    return names, (merged * len(amounts)).astype(np.int32)[codes]


def _plainly(label: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).removesuffix(".")


def added_up(reading: Reading, groups: Groups, amounts: Sequence[str]) -> tuple[list[str], Array]:
    """The risks' names, and their losses in each scenario."""
    names, first_risks = risks_of(reading, amounts)
    size = len(groups)
    require_memory(
        32.0 * size * len(names),
        f"A table of {size:,} scenarios and {len(names):,} risks",
        "Give a coarser column as data.risk, or keep some of the rows with data.where.",
    )
    cells = first_risks.astype(np.intp) * size + groups.codes
    if reading.keys.values == "prices":
        _require_one_price(reading, groups, names, np.bincount(cells, minlength=size * len(names)), len(amounts))
    values = np.empty((size, len(names)), order="F")
    for offset, amount in enumerate(amounts):
        sums = np.bincount(cells, reading.table.numbers(amount), minlength=size * (len(names) - offset))
        values[:, offset :: len(amounts)] = sums.reshape(-1, size)[:: len(amounts)].T
    return names, values


def _require_one_price(reading: Reading, groups: Groups, names: list[str], counts: np.ndarray, step: int) -> None:
    counts = counts.reshape(len(names), len(groups))[::step]
    if (wrong := np.argwhere(counts != 1)).size:
        risk, scenario = wrong[0]
        at = ", ".join(map(str, groups.identifiers.iloc[scenario]))
        raise InputError(
            f"{reading.table.source} has {counts[risk, scenario]} prices of {names[risk * step]} at {at}. Give exactly "
            "one each time: mend the rows, name the assets' column as data.risk, or choose with data.where."
        )
