"""Read a chain of option quotes from any kind of table."""

from collections.abc import Sequence
from pathlib import Path

from rrisk.core.errors import InputError
from rrisk.problems.quotes.chains import WIDE, Chain, chain_from, roles_of
from rrisk.tables.files import ReadOptions, Table, read_table


def read_chain(path: str | Path, columns: Sequence[str] | None = None, options: ReadOptions | None = None) -> Chain:
    """The quotes in a file. `columns` names its strike, call bid, call ask and, if it has them, put bid and put ask."""
    table = read_table(path, options)
    if columns is not None:
        if not isinstance(columns, list | tuple) or len(columns) not in (3, 5):
            raise InputError(f"data.columns is {columns}. List the columns of {', '.join(WIDE)}, or the first three.")
        roles = roles_of(table, ("asset", "expiry"))
        return chain_from(table, roles | dict(zip(WIDE, map(table.require, map(str, columns)), strict=False)))
    if table.has_header:
        return chain_from(table)
    return chain_from(table, _by_position(table), [f"With no header, took the columns to be {', '.join(WIDE)}."])


def _by_position(table: Table) -> dict[str, str]:
    if len(table.columns) != len(WIDE):
        raise InputError(
            f"{table.source} has no header and {len(table.columns)} columns, where {', '.join(WIDE)} were expected. "
            "Add a header, or give their positions in that order, as in data.columns=[3,1,2,4,5]."
        )
    return dict(zip(WIDE, table.columns, strict=True))
