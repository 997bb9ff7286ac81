"""The data's own error as a table of text. It stands apart from the bracket, so that neither is read as the other."""

import math

import pandas as pd

from rrisk.core.result import Point, Result

DATA_ERROR_TITLE = "Data error: how far another sample could move the figure (not a bound; assumes independent rows)"


def data_error_table(result: Result) -> pd.DataFrame:
    """A row for each point that has a data error. It is empty if none has."""
    points = [point for point in result.points if point.data_stderr is not None]
    rows = [{**point.at, "side": point.side, **_cells(point)} for point in points]
    return pd.DataFrame(rows, dtype=object)


def _cells(point: Point) -> dict[str, str]:
    assert point.value is not None and point.data_stderr is not None and point.data_interval is not None
    cells = _rounded(("value", "std error", "90% interval"), point.value, point.data_stderr, point.data_interval)
    if (radii := point.extra.get("radius_data_interval")) is not None:
        return cells | {"90% interval of the radius": f"{radii[0]:.2g} to {radii[1]:.2g}"}
    if point.margin_data_stderr is None or point.margin_data_interval is None or point.reference is None:
        return cells
    margin = point.value - point.reference
    names = ("margin", "its std error", "its 90% interval")
    return cells | _rounded(names, margin, point.margin_data_stderr, point.margin_data_interval)


def _rounded(names: tuple[str, ...], value: float, stderr: float, interval: tuple[float, float]) -> dict[str, str]:
    """To the third digit of the standard error, since further ones mean nothing."""
    unit = max(stderr, 1e-4 * abs(value))
    decimals = max(2 - math.floor(math.log10(unit)), 0) if unit else 0
    style = f",.{decimals}f" if decimals <= 8 and abs(value) < 1e15 else ".3g"
    texts = (f"{value:{style}}", f"{stderr:{style}}", f"{interval[0]:{style}} to {interval[1]:{style}}")
    return dict(zip(names, texts, strict=True))
