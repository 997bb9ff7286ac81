"""Risks as the columns of an exported table."""

from collections.abc import Sequence

from rrisk.core.checks import Array

_BOOKKEEPING = ("point", "source_row", "weight")


def risk_columns(names: Sequence[str], risks: Array) -> dict[str, Array]:
    """The risks by name, renamed where the name is one of the table's own."""
    taken, columns = {*_BOOKKEEPING, *names}, {}
    for name, column in zip(names, risks.T, strict=True):
        label = name
        while name in _BOOKKEEPING and label in taken:
            label += "_risk"
        columns[label] = column
    return columns
