"""The short tables that a person reads first."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.core.verdict import bracket_warnings
from rrisk.report.data_error import DATA_ERROR_TITLE, data_error_table
from rrisk.report.families.lookup import presentation

_MEANINGS = {
    "proven": "proven: holds for the given or drawn scenarios, up to rounding",
    "sampled": "sampled: a bound up to the Monte Carlo error",
    "estimate": "estimate (~): not a bound",
}
_STATUSES = {
    "not_converged": "NOT CONVERGED",
    "time_limit": "STOPPED AT THE TIME LIMIT",
    "unbounded": "UNBOUNDED",
}
_MOST_ROWS = 30


def summary(result: Result, with_family_tables: bool = True) -> str:
    blocks = [f"{result.title}\n{headline(result)}", as_text(bracket_table(result))]
    if not (errors := data_error_table(result)).empty:
        blocks.append(f"{DATA_ERROR_TITLE}\n{as_text(errors)}")
    blocks.append(_wrapped(f"WARNING: {warning}" for warning in shown_warnings(result)))
    if with_family_tables:
        blocks += [f"{title}\n{as_text(table, _MOST_ROWS)}" for title, table in family_tables(result).items()]
    blocks.append(_wrapped([legend(result), *result.notes]))
    return "\n\n".join(block for block in blocks if block)


def headline(result: Result) -> str:
    """A run that is not certified is never called converged here, since a reader would take that for more."""
    if result.converged:
        verdict = "converged, certified" if result.certified else "NOT CERTIFIED"
    else:
        verdict = _STATUSES[result.status]
    return f"solver={result.solver}, {verdict}, {result.seconds:.1f} s"


def shown_warnings(result: Result) -> list[str]:
    """A run stored by release 0.1.0 has no warnings, so those that follow from the points are made afresh."""
    return list(dict.fromkeys([*bracket_warnings(result), *result.warnings]))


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
        "value": _qualifier(point) + figure(point.value),
        "lower": "~" * (point.lower_basis == "estimate") + figure(point.lower),
        "upper": "~" * (point.upper_basis == "estimate") + figure(point.upper),
        "exact": figure(point.extra.get("exact")),
        "width": "-" if point.width is None else f"{point.width:.3%}",
        "MC error": figure(point.stderr, digits=2),
        "basis": " / ".join(dict.fromkeys(bases)),
        "certified": "yes" if point.certified else "no",
    }


def family_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The further small tables that the family wants seen, by title."""
    tables = presentation(result.problem, "summary_tables")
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


def _qualifier(point: Point) -> str:
    """The words before a value that is the point's only bound."""
    lower, upper = point.bounds
    if upper is None and lower is not None and point.value == lower:
        return "at least "
    if lower is None and upper is not None and point.value == upper:
        return "at most "
    return ""


def _wrapped(sentences: Iterable[str]) -> str:
    """Words stay whole, so that a path or a key can be copied."""
    wrapper = textwrap.TextWrapper(118, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(sentence) for sentence in sentences if sentence)
