"""Rows marked "All" or "Total" among rows that are added up."""

from collections.abc import Sequence

import numpy as np

from rrisk.tables.columns import Reading
from rrisk.tables.totals import TOTAL, rounding_step

_PARTS = "perils|lines|lobs|regions|desks|books|portfolios|classes|types|years|scenarios|countries|segments"
MARK = rf"\(?all\)?|all (?:{_PARTS})|overall|alle|{TOTAL}"  # Not "All risks", which is a kind of cover.
_MOST_LISTED = 12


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
    codes = np.zeros(len(table), dtype=np.int64)
    for name in within:
        labels, own = table.labels(name)
        codes = np.unique(codes * len(labels) + own, return_inverse=True)[1] if codes.any() else own.astype(np.int64)
    rows = np.bincount(codes)
    for amount in amounts:
        values = table.numbers([amount])[:, 0]
        miss = np.abs(np.bincount(codes, np.where(marked, -values, values)))
        size = np.bincount(codes, np.abs(values))
        slack = rows * rounding_step(values[:200]) / 2 + 2e-6 * size
        if (miss > slack).any() or miss.sum() > 0.01 * size.sum():
            return False
    return True
