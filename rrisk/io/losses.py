"""Read scenarios of losses from a file."""

from collections.abc import Sequence
from pathlib import Path

from rrisk.distributions.columns import Losses, choose_losses
from rrisk.io.tables import ReadOptions, read_table


def read_losses(
    path: str | Path,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    options: ReadOptions | None = None,
) -> Losses:
    """The named columns, or else every column of amounts that is not a total. `weights` names a column."""
    return choose_losses(read_table(path, options), columns, weights)
