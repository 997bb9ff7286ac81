"""Tell from its header that a table holds no losses, but an option chain, exposures or correlations."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rrisk.core.errors import InputError
from rrisk.tables.columns import numbers_or_none
from rrisk.tables.correlation import correlations_in, tenor_years
from rrisk.tables.names import LOSS_AMOUNT, SCENARIO, folded, named, words
from rrisk.tables.table import Table

_CUBE = {
    "id": "the trade or netting set",
    "nettingset": "the netting set",
    "dateindex": "the date's number",
    "date": "the date",
    "sample": "the path",
    "depth": "valuation or close-out",
    "value": "the portfolio's value",
}
_SAVED_CUBE = {"id", "date", "sample", "depth", "value"}
_QUOTED = {"bid", "ask", "call", "calls", "put", "puts", "mid", "premium"}
_BARE_CHAIN = ("strike", "call bid", "call ask", "put bid", "put ask")
_CVA = {"problem.hazard": 0.01, "problem.recovery": 0.4}
_CVA_REMARK = "The hazard rate and the recovery are examples: give the counterparty's own."
_MOST_CORRELATED = 2000
_TIME = re.compile(r"(.* )?(date|time|tenor|t)")
_EXPOSURE = re.compile(r"exposure|npv|mtm|mt m|(portfolio )?value")


@dataclass(frozen=True)
class OtherKind:
    """`family` reads the table as `file_key`, given `settings`. Unless `is_sure`, it may hold losses too."""

    title: str
    family: str
    settings: dict[str, Any]
    remark: str
    roles: dict[str, str] = field(default_factory=dict)
    is_sure: bool = True
    file_key: str = "data.file"


def named_kind(table: Table) -> OtherKind | None:
    """The kind that the columns' names show beyond doubt."""
    texts = {name: words(name) for name in table.columns}
    cube = {name: role for name in table.columns if (role := _CUBE.get(folded(name)))}
    if len(cube) >= len(_CUBE) - 1 or set(map(folded, table.columns)) == _SAVED_CUBE:
        return OtherKind("an ORE cube of exposures", "cva", _CVA, _CVA_REMARK, cube)
    parts = {word for name in texts.values() for word in name.split()}
    strikes = [name for name, text in texts.items() if {"strike", "strikes"} & set(text.split())]
    if not strikes or not parts & _QUOTED:
        return None
    return chain_kind(numbers_or_none(table, strikes[0]), {strikes[0]: "strike"})


def chain_kind(strikes: np.ndarray | None, roles: dict[str, str]) -> OtherKind:
    middle = 100.0 if strikes is None or not strikes.size else float(np.nanquantile(strikes, 0.5, method="lower"))
    remark = (
        "The payoff is an example. Add problem.forward if you know it, or if the chain has only calls or only puts."
    )
    return OtherKind("an option chain", "quotes", {"payoff": "call", "payoff.strike": middle}, remark, roles)


def other_kind(table: Table) -> OtherKind | None:
    """`named_kind`, or a kind that the table's shape suggests."""
    return named_kind(table) or _bare_chain(table) or _correlations(table) or _paths(table) or _long_paths(table)


def _bare_chain(table: Table) -> OtherKind | None:
    """Five columns without a header, in which calls get cheaper and puts dearer as the first one rises."""
    columns = [] if table.has_header or len(table) < 5 else [numbers_or_none(table, name) for name in table.columns[:6]]
    filled = [column for column in columns if column is not None and len(column) == len(table)]
    if len(columns) != len(_BARE_CHAIN) or len(filled) != len(columns):
        return None
    strikes, call_bids, call_asks, put_bids, put_asks = filled
    are_quotes = (call_bids <= call_asks).all() and (put_bids <= put_asks).all() and (np.diff(strikes) > 0).all()
    if not are_quotes or np.mean(np.diff(call_asks - put_asks) < 0) < 0.9:
        return None
    return replace(chain_kind(strikes, dict(zip(table.columns, _BARE_CHAIN, strict=True))), is_sure=False)


def _correlations(table: Table) -> OtherKind | None:
    if not 2 <= len(table) <= min(len(table.columns), _MOST_CORRELATED):
        return None
    try:
        matrix, names = correlations_in(table)
    except InputError:
        return None
    names = names or tuple(f"X{number + 1}" for number in range(len(matrix)))
    remark = "The standard normal marginals are an example: give each risk its own."
    roles = {name: "correlations" if name in names or not table.has_header else "labels" for name in table.columns}
    settings = {"copula": "gaussian", "+marginals": {name: {"kind": "norm"} for name in names}}
    return OtherKind("a correlation matrix", "aggregation", settings, remark, roles, file_key="copula.correlation")


def _paths(table: Table) -> OtherKind | None:
    """Times along the header with a path in each row, or times down the first column with a path in each other."""
    if not table.has_header or len(table.columns) < 3:
        return None
    first, *rest = table.columns
    across = [name for name in table.columns if table.header_kind(name) == "date" or tenor_years(name) is not None]
    is_count = rest in ([str(start + number) for number in range(len(rest))] for start in (0, 1))
    is_paths = all(words(name).startswith(("path", "sample", "sim", "scenario")) for name in rest)
    if (is_count or is_paths) and len(rest) >= 5 and _are_times(table, first):
        roles = {first: "the date"} | dict.fromkeys(rest, "a path")
        return OtherKind(
            "a table of exposures, with a path in each column", "cva", _CVA, _CVA_REMARK, roles, is_sure=False
        )
    if len(across) >= len(rest) and not is_count and not all(map(str.isdigit, across)):
        roles = {first: "the path's name"} | dict.fromkeys(across, "a date")
        return OtherKind(
            "a table of exposures, with a path in each row", "cva", _CVA, _CVA_REMARK, roles, is_sure=False
        )
    return None


def _long_paths(table: Table) -> OtherKind | None:
    """A row for each path and date, with the portfolio's value."""
    found = [next(iter(named(pattern, table.columns)), None) for pattern in (SCENARIO, _TIME, _EXPOSURE)]
    if None in found or named(LOSS_AMOUNT, table.columns):
        return None
    roles = dict(zip(map(str, found), ("the path", "the date", "the portfolio's value"), strict=True))
    title = "a table of exposures, with a row for each path and date"
    return OtherKind(title, "cva", _CVA, _CVA_REMARK, roles, is_sure=False)


def _are_times(table: Table, name: str) -> bool:
    if table.kind(name) == "date":
        return True
    steps = np.diff(np.array([tenor_years(label) for label in table.text(name)[:200]], dtype=float))
    return bool((steps > 0).all() and (steps != 1).any())
