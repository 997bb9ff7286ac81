"""The columns and rows that are sums of others, which would count a loss twice.

A sum is known by its values, allowing for the decimals that the table was rounded to. A name or a label such as "Total"
only lowers the evidence needed. What adds up is skipped with a note, and what may is kept with a warning.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.tables.columns import Reading
from rrisk.tables.names import TOTAL, is_total_name, listed
from rrisk.tables.table import Frame

_PROBE_ROWS = 200
_WIDE = 300  # With more columns than this, a total is looked for at either end, or by its name.
_DIGITS = 2e-6  # Six significant digits, as %g prints them.
_PARTS = "perils|lines|lobs|regions|desks|books|portfolios|classes|types|years|scenarios|countries|segments"
MARK = rf"\(?all\)?|all (?:{_PARTS})|overall|alle|{TOTAL}"  # Not "All risks", which is a kind of cover.
_MOST_LISTED = 12


def _total_columns(values: Array, names: Sequence[str]) -> dict[str, list[str]]:
    """Each column that is the sum of others, with its parts. Subtotals count too."""
    if len(names) < 2:
        return {}
    filled = np.flatnonzero(values.any(axis=1))
    if not filled.size:
        return {}
    probe = values[filled[np.unique(np.linspace(0, len(filled) - 1, _PROBE_ROWS).astype(int))]]
    steps = np.array([_rounding_step(column) for column in probe.T])
    left = list(range(len(names)))
    found = {}
    named = [is_total_name(name) for name in names]
    # A grand total shows only once the subtotals are gone, hence the rounds.
    while True:
        before = len(left)
        for total in sorted(left, key=lambda column: (not named[column], -column)):
            if len(left) > _WIDE and not named[total] and total not in (left[0], left[-1]):
                continue
            for parts in _likely_parts(probe, steps, total, left, named[total]):
                if all(_adds_up(rows, steps, total, parts, named[total]) for rows in (probe, values)):
                    found[names[total]] = [names[part] for part in parts]
                    left.remove(total)
                    break
        if len(left) == before:
            return found


def _total_rows(values: Array, labelled: Callable[[str], list[Any]]) -> tuple[list[int], list[int]]:
    """The rows that are totals of others, and those that may be so by chance.

    `labelled(pattern)` gives, for each column of labels, the rows whose label matches.
    """
    if len(values) < 3:
        return [], []
    steps = np.array([_rounding_step(column[:_PROBE_ROWS]) for column in values.T])

    def rows_labelled(pattern: str) -> list[int]:
        return sorted({int(row) for rows in labelled(pattern) for row in rows})

    if found := _marked_totals(values, steps, rows_labelled(rf"(?:.*\s)?{TOTAL}(?:[\s:].*)?|all(?: .*)?|overall")):
        return found, []
    for row, rest in ((len(values) - 1, values[:-1]), (0, values[1:])):
        miss = np.abs(values[row] - rest.sum(axis=0))
        size = np.abs(values[row])
        if (miss > _slack(rest, steps)).any() or np.count_nonzero(rest.any(axis=1)) < 2:
            continue
        if (np.abs(size - np.abs(rest).max(axis=0)) <= _DIGITS * size).all():
            continue  # It repeats one huge row, such as a sentinel, beside which all the others pass for rounding.
        chance = np.prod(np.minimum(1, np.maximum(2 * miss, steps)[size > 0] / size[size > 0]))
        towers = len(rest) >= 10 and (size > 3 * np.abs(rest).max(axis=0)).any()
        lacks_label = any(list(rows) == [row] for rows in labelled(""))
        if lacks_label or towers or (chance < 1e-4 and np.count_nonzero(rest.any(axis=1)) >= 4):
            return [row], []
        if chance < (0.1 if len(rest) > 2 else 1e-3):  # In a toy table, 1 + 2 = 3 is no sign of a total.
            return [], [row]
    return [], rows_labelled(TOTAL)


def _marked_totals(values: Array, steps: Array, marked: list[int]) -> list[int]:
    """The marked rows that add up the unmarked ones: all of them, or those up to the previous or next mark."""
    if not 0 < len(marked) <= len(values) / 2:
        return []
    everything = np.delete(values, marked, axis=0)
    grand = (everything.sum(axis=0), _slack(everything, steps))
    found = []
    for before, row, after in zip([-1, *marked], marked, [*marked[1:], len(values)], strict=False):
        blocks = values[before + 1 : row], values[row + 1 : after]
        sums = [grand, *((block.sum(axis=0), _slack(block, steps)) for block in blocks if len(block))]
        if any((np.abs(values[row] - total) <= slack).all() for total, slack in sums):
            found.append(row)
    # "Total loss" may be a kind of claim, and then only the odd one adds up, by chance.
    return found if 2 * len(found) > len(marked) else []


def _rounding_step(column: Array) -> float:
    """The last decimal place that the numbers were rounded to, or 0."""
    scales = 10.0 ** np.arange(10)
    scaled = np.outer(scales, np.minimum(np.abs(column), 1e100))
    whole = (np.abs(scaled - np.round(scaled)) <= 1e-13 * scaled).all(axis=1)
    return float(1 / scales[np.argmax(whole)]) if whole.any() and column.any() else 0.0


def _slack(rows: Array, steps: Array) -> Array:
    """How far the sum of rounded rows may be from their rounded sum."""
    return steps * min((len(rows) + 1) / 2, 1.5 * np.sqrt(len(rows))) + _DIGITS * np.abs(rows.sum(axis=0))


def _likely_parts(probe: Array, steps: Array, total: int, left: list[int], named: bool) -> Iterator[list[int]]:
    """Sets of columns whose sum is near the total in a few rows: any set in a narrow table, else runs of neighbours."""
    others = [column for column in left if column != total]
    if not others:
        return
    rows = probe[np.argsort(probe[:, total] == 0, kind="stable")[:5]]
    slack = steps[left].sum() + (0.01 if named else 10 * _DIGITS) * np.abs(rows[:, left]).sum(axis=1)

    def near(sums: Array) -> Any:
        misses = np.abs(sums - rows[:, [total]])
        close = np.flatnonzero((misses <= slack[:, None]).mean(axis=0) >= 0.6)
        return close[np.argsort(np.median(misses[:, close], axis=0), kind="stable")[:3]] if close.size else close

    if near(rows[:, others].sum(axis=1, keepdims=True)).size:
        yield others
    if len(others) <= 10:
        sets = [list(parts) for size in range(len(others) - 1, 1, -1) for parts in combinations(others, size)]
        if sets:
            yield from (sets[index] for index in near(np.array([rows[:, parts].sum(axis=1) for parts in sets]).T))
        return
    position = left.index(total)
    for run in (others[:position][::-1], others[position:]):
        yield from (sorted(run[: end + 1]) for end in near(np.cumsum(rows[:, run], axis=1)) if end)


def _adds_up(values: Array, steps: Array, total: int, parts: list[int], named: bool) -> bool:
    miss = -values[:, total]
    size = np.abs(values[:, total])
    filled = np.zeros(len(values), dtype=np.int32)
    for part in parts:
        miss += values[:, part]
        size += np.abs(values[:, part])
        filled += values[:, part] != 0
    miss = np.abs(miss)
    fits = miss <= (steps[total] + steps[parts].sum()) / 2 + (0.005 if named else 5 * _DIGITS) * size
    # Two equal risks are two risks, so only rows with several parts are evidence. A few may have been edited by hand.
    evidence = np.count_nonzero(fits & (filled >= (0 if named else 2)))
    if evidence < (1 if named else 3) or np.count_nonzero(~fits) > 0.05 * evidence:
        return False
    # Among small whole numbers everything is within rounding of everything, and so is a tiny part.
    smallest = (
        min(mean for part in (total, *parts) if (mean := np.abs(values[:, part]).mean()) > 0) if size.any() else 0
    )
    typical = miss[fits].mean()
    return bool(typical <= (0.1 if named else 0.02) * size.mean() and (named or typical <= 0.2 * smallest))


def marked_rows(reading: Reading, name: str) -> np.ndarray | None:
    """The rows that this column marks as subtotals, if it marks some but not all, and the user has not chosen by it."""
    if name in (reading.keys.where or {}):
        return None
    marked = np.zeros(len(reading.table), dtype=bool)
    marked[reading.table.rows_matching(name, MARK)] = True
    return marked if marked.any() and not marked.all() else None


def leave_out_subtotals(reading: Reading, amounts: Sequence[str], within: Sequence[str]) -> None:
    """Drop the marked rows that add up the others wherever the columns `within` agree, and warn of the rest."""
    risk = [] if reading.keys.risk is None else [reading.keys.risk]
    for name in dict.fromkeys([*within, *risk, *reading.labels]):
        marked = marked_rows(reading, name)
        if marked is None:
            continue
        if _add_up(reading, amounts, marked, [] if name in within else within):
            label = reading.table.text(name)[np.argmax(marked)]
            reading.notes.append(f"Skipped {marked.sum():,} rows where {name} is {label}: the sums of other rows.")
            reading.keep(~marked)
        else:
            warn_of_subtotals(reading, name, marked)


def warn_of_subtotals(reading: Reading, name: str, marked: np.ndarray) -> None:
    labels, codes = reading.table.labels(name)
    mark = labels[codes[np.argmax(marked)]]
    parts = labels[np.unique(codes[~marked])]
    where = dict(reading.keys.where or {})
    others = "list the other values in data.where"
    if len(parts) <= _MOST_LISTED:
        others = f"give {reading.suggest(where=where | {name: parts.tolist()})}"
    reading.warnings.append(
        f"{name} is {mark} in {marked.sum():,} of the rows of {reading.table.source}. If those are subtotals, losses "
        f"count twice. To leave them out, {others}. To use them alone, give {name}: {mark} there."
    )


def _add_up(reading: Reading, amounts: Sequence[str], marked: np.ndarray, within: Sequence[str]) -> bool:
    table = reading.table
    codes = table.combinations(within)
    rows = np.bincount(codes)
    for amount in amounts:
        values = table.numbers(amount)
        miss = np.abs(np.bincount(codes, np.where(marked, -values, values)))
        size = np.bincount(codes, np.abs(values))
        slack = rows * _rounding_step(values[:200]) / 2 + 2e-6 * size
        if (miss > slack).any() or miss.sum() > 0.01 * size.sum():
            return False
    return True


def without_total_rows(reading: Reading, amounts: Sequence[str], values: Array) -> Array:
    table = reading.table
    labels = [name for name in table.columns if name not in amounts and name not in (reading.keys.where or {})]
    totals: list[int] = []
    doubtful: list[int] = []
    if not np.isnan(values).any():
        totals, doubtful = _total_rows(values, lambda pattern: [table.rows_matching(name, pattern) for name in labels])
    if totals and not isinstance(table, Frame):  # A DataFrame's rows must go on matching the caller's.
        reading.notes.append(f"Skipped {listed([table.where(row) for row in totals])}: the total of other rows.")
        reading.keep(~np.isin(np.arange(len(table)), totals))
        values = np.delete(values, totals, axis=0)
        totals = []
    marks = {name: rows for name in reading.labels if (rows := marked_rows(reading, name)) is not None}
    for name, marked in marks.items():
        warn_of_subtotals(reading, name, marked)
    if (totals or doubtful) and not marks and reading.keys.scenario is None:
        reading.warnings.append(
            f"The values in {table.where((totals or doubtful)[0])} look like totals of other rows, and were used. "
            "If they are totals, remove the row. If not, give data.scenario=false."
        )
    return values


def without_total_columns(
    reading: Reading, names: Sequence[str], values: Array, chosen: bool
) -> tuple[list[str], Array]:
    """Columns that the user has `chosen` stay, with a warning."""
    totals = _total_columns(np.nan_to_num(values) if np.isnan(values).any() else values, names)
    if chosen:
        for total, parts in totals.items():
            reading.warnings.append(f"{total} is the sum of {listed(parts)}, so using them all counts these twice.")
        return list(names), values
    reading.skipped.update({total: f"the sum of {listed(parts)}" for total, parts in totals.items()})
    kept = [position for position, name in enumerate(names) if name not in totals]
    return [names[position] for position in kept], values[:, kept] if totals else values
