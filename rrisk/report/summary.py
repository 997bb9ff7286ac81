"""The short tables that a person reads first: the brackets, the data's own error, and the family's."""

import math
import textwrap
from collections.abc import Iterable

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.core.text import printable
from rrisk.core.verdict import bracket_warnings
from rrisk.report.presentation import family_tables
from rrisk.report.wording import denoised, shown

DATA_ERROR_TITLE = "Data error: how far another sample could move the figure (not a bound; assumes independent rows)"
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
    blocks = [f"{printable(result.title)}\n{headline(result)}", as_text(bracket_table(result))]
    if not (errors := data_error_table(result)).empty:
        blocks.append(f"{DATA_ERROR_TITLE}\n{as_text(errors)}")
    blocks.append(wrapped(f"WARNING: {warning}" for warning in shown_warnings(result)))
    if with_family_tables:
        for title, table in family_tables(result).items():
            blocks.append(wrapped(title.split("\n")) + f"\n{as_text(table, _MOST_ROWS)}")
    blocks.append(wrapped([legend(result), *result.notes]))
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
    rows = [{key: shown(point.at.get(key)) for key in keys} | bracket_cells(point) for point in result.points]
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "-").any() | table.columns.isin(["lower", "upper"])]


def bracket_cells(point: Point) -> dict[str, str]:
    bases = [basis or "none" for basis in (point.lower_basis, point.upper_basis)]
    return {
        "side": point.side,
        "reference": shown(point.reference),
        "value": _qualifier(point) + shown(point.value),
        "lower": "~" * (point.lower_basis == "estimate") + shown(point.lower),
        "upper": "~" * (point.upper_basis == "estimate") + shown(point.upper),
        "exact": shown(point.extra.get("exact")),
        "width": "-" if point.width is None else f"{point.width:.3%}",
        "MC error": shown(point.stderr, digits=2),
        "basis": " / ".join(dict.fromkeys(bases)),
        "certified": "yes" if point.certified else "no",
    }


def data_error_table(result: Result) -> pd.DataFrame:
    """A row for each point that has a data error. It stands apart from the bracket, lest one be read as the other."""
    rows = []
    for point in result.points:
        if point.value is None or point.data_stderr is None or point.data_interval is None:
            continue
        cells = _with_error(point, point.value, point.data_stderr, point.data_interval)
        row = {**point.at, "side": point.side, **dict(zip(("value", "std error", "90% interval"), cells, strict=True))}
        if (radii := point.extra.get("radius_data_interval")) is not None:
            row["90% interval of the radius"] = f"{radii[0]:.2g} to {radii[1]:.2g}"
        elif point.margin_data_stderr is not None and point.margin_data_interval and point.reference is not None:
            cells = _with_error(
                point, point.value - point.reference, point.margin_data_stderr, point.margin_data_interval
            )
            row.update(zip(("margin", "its std error", "its 90% interval"), cells, strict=True))
        rows.append(row)
    return pd.DataFrame(rows, dtype=object)


def _with_error(point: Point, value: float, stderr: float, interval: tuple[float, float]) -> tuple[str, str, str]:
    """To the third digit of the standard error, since further ones mean nothing."""
    figures = [point.value, point.reference] if value != point.value else [value]
    value, stderr, low, high = (denoised(each, *figures) for each in (value, stderr, *interval))
    unit = max(stderr, 1e-4 * abs(value))
    decimals = max(2 - math.floor(math.log10(unit)), 0) if unit else 0
    style = f"z,.{decimals}f" if decimals <= 8 and abs(value) < 1e15 else ".3g"
    return f"{value:{style}}", f"{stderr:{style}}", f"{low:{style}} to {high:{style}}"


def as_text(table: pd.DataFrame, most_rows: int | None = None) -> str:
    cells = table.iloc[:most_rows].astype(object).map(shown)
    lines = [[printable(name) for name in table.columns], *cells.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
    return text if len(cells) == len(table) else f"{text}\n({len(table) - len(cells):,} more rows in the report)"


def wrapped(sentences: Iterable[str]) -> str:
    """Words stay whole, so that a path or a key can be copied."""
    wrapper = textwrap.TextWrapper(118, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(sentence)) for sentence in sentences if sentence)


def _qualifier(point: Point) -> str:
    """The words before a value that is the point's only bound."""
    lower, upper = point.bounds
    if upper is None and lower is not None and point.value == lower:
        return "at least "
    if lower is None and upper is not None and point.value == upper:
        return "at most "
    return ""
