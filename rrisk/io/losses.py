"""Read scenarios of losses from a file."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from rrisk.core.checks import choice
from rrisk.distributions.sample import Sample
from rrisk.tables.columns import Losses, choose_losses
from rrisk.tables.files import ReadOptions, read_table


def read_losses(
    path: str | Path,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    options: ReadOptions | None = None,
) -> Losses:
    """The named columns, or else every column of amounts that is not a total. `weights` names a column."""
    return choose_losses(read_table(path, options), columns, weights)


def read_sample(path: str | Path, columns: Any = None, weights: Any = None, **options: Any) -> Sample:
    """The scenarios in a file, with `notes` on which columns and rows were used.

    `columns` is one name or a list, and `weights` a column's name. `options` are the command line's other `data` keys,
    such as `sheet` or `decimal`.
    """
    for key in options:
        choice("An option of the reader", key, [entry.name for entry in fields(ReadOptions)])
    listed = [columns] if isinstance(columns, str | int | float) else columns
    names = None if listed is None else [str(name) for name in listed]
    found = read_losses(str(path), names, None if weights is None else str(weights), ReadOptions(**options))
    return Sample(found.values, found.weights, found.names, found.notes)
