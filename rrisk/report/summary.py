"""The short tables that a person reads first."""

import math
import textwrap
from typing import Any

import pandas as pd

from rrisk.core.families import has_part, part
from rrisk.core.result import Point, Result

_MEANINGS = {
    "proven": "proven: holds for the given or drawn scenarios, up to rounding",
    "sampled": "sampled: a bound up to the Monte Carlo error",
    "estimate": "estimate (~): not a bound",
}
_WARNINGS = {
    "not_converged": "NOT CONVERGED",
    "time_limit": "STOPPED AT THE TIME LIMIT",
    "unbounded": "UNBOUNDED",
}
_MOST_ROWS = 30


def summary(result: Result) -> str:
    blocks = [f"{result.title}\n{headline(result)}", as_text(bracket_table(result))]
    blocks += [f"{title}\n{as_text(table, _MOST_ROWS)}" for title, table in family_tables(result).items()]
    remarks = [textwrap.fill(note, 118, subsequent_indent="  ") for note in (legend(result), *result.notes) if note]
    return "\n\n".join([*blocks, "\n".join(remarks)]).strip()


def headline(result: Result) -> str:
    return f"solver={result.solver}, {_WARNINGS.get(result.status, result.status)}, {result.seconds:.1f} s"


def legend(result: Result) -> str:
    used = {basis for point in result.points for basis in (point.lower_basis, point.upper_basis)}
    return "; ".join(meaning for basis, meaning in _MEANINGS.items() if basis in used)


def bracket_table(result: Result) -> pd.DataFrame:
    """A row of text for each point. Columns that no point fills are left out."""
    keys = dict.fromkeys(key for point in result.points for key in point.at)
    rows = [{key: figure(point.at.get(key)) for key in keys} | bracket_cells(point) for point in result.points]
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "-").any() | table.columns.isin(["lower", "upper"])]


def bracket_cells(point: Point) -> dict[str, str]:
    bases = [basis or "none" for basis in (point.lower_basis, point.upper_basis)]
    return {
        "side": point.side,
        "reference": figure(point.reference),
        "value": figure(point.value),
        "lower": "~" * (point.lower_basis == "estimate") + figure(point.lower),
        "upper": "~" * (point.upper_basis == "estimate") + figure(point.upper),
        "exact": figure(point.extra.get("exact")),
        "width": "-" if point.width is None else f"{point.width:.3%}",
        "MC error": figure(point.stderr, digits=2),
        "basis": " / ".join(dict.fromkeys(bases)),
    }


def family_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The further small tables that the family wants seen, by title."""
    if not has_part("report", result.problem):
        return {}
    tables = getattr(part("report", result.problem), "summary_tables", None)
    return {} if tables is None else tables(result)


def figure(value: Any, digits: int = 7) -> str:
    """A number to so many significant digits, with thousands separators; other values as they are."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 10.0**digits - 0.5 <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def as_text(table: pd.DataFrame, most_rows: int | None = None) -> str:
    shown = table.iloc[:most_rows].astype(object).map(figure)
    lines = [[str(name) for name in table.columns], *shown.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
    return text if len(shown) == len(table) else f"{text}\n({len(table) - len(shown):,} more rows in the report)"
