"""Find the columns and rows of a table that are sums of others, allowing for rounding."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from rrisk.core.checks import Array

TOTAL = r"(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt|gesamtsumme|totale|totaal|totalt|somme|suma|summa|i alt)"
_PROBE_ROWS = 200
_WIDE = 300  # With more columns than this, a total is looked for at either end, or by its name.
_DIGITS = 2e-6  # Six significant digits, as %g prints them.


def is_total_name(name: str) -> bool:
    """Whether the name says "total" and little else, unlike "Total return swap"."""
    amount = r"loss(?:es)?|claims?|amount|pnl|p&l|cost|risk|portfolio"
    unit = r"\(.*\)|\[.*\]|[kmt]?(?:eur|usd|gbp|chf|dkk|[$€£])"
    return bool(re.fullmatch(rf"(?:(?:{amount})[ _]?)?{TOTAL}(?:[ _]?(?:{amount}))?(?:[ _]?(?:{unit}))?", name, re.I))


def total_columns(values: Array, names: Sequence[str]) -> dict[str, list[str]]:
    """Each column that is the sum of others, with its parts. Subtotals count too."""
    if len(names) < 2:
        return {}
    filled = np.flatnonzero(values.any(axis=1))
    if not filled.size:
        return {}
    probe = values[filled[np.unique(np.linspace(0, len(filled) - 1, _PROBE_ROWS).astype(int))]]
    steps = np.array([rounding_step(column) for column in probe.T])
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


def total_rows(values: Array, labelled: Callable[[str], list[Any]]) -> tuple[list[int], list[int]]:
    """The rows that are totals of others, and those that may be so by chance.

    `labelled(pattern)` gives, for each column of labels, the rows whose label matches.
    """
    if len(values) < 3:
        return [], []
    steps = np.array([rounding_step(column[:_PROBE_ROWS]) for column in values.T])

    def rows_labelled(pattern: str) -> list[int]:
        return sorted({int(row) for rows in labelled(pattern) for row in rows})

    if found := _marked_totals(values, steps, rows_labelled(rf"(?:.*\s)?{TOTAL}(?:[\s:].*)?|all(?: .*)?|overall")):
        return found, []
    for row, rest in ((len(values) - 1, values[:-1]), (0, values[1:])):
        miss = np.abs(values[row] - rest.sum(axis=0))
        size = np.abs(values[row])
        if (miss > _slack(rest, steps)).any() or np.count_nonzero(rest.any(axis=1)) < 2:
            continue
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


def rounding_step(column: Array) -> float:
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
