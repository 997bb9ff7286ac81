"""Tables of the figures that shifts and martingales report beside each bracket."""

from collections.abc import Mapping

import pandas as pd

from rrisk.core.result import Result

_MODEL = {
    "margin": "margin",
    "margin_stderr": "MC error",
    "network_margin": "network alone",
    "scale": "scale",
    "expected_payoff": "expected payoff",
    "penalty": "penalty",
    "distance": "distance",
}


def margin_table(
    result: Result, title: str = "The extreme model (margin = value - reference)", columns: Mapping[str, str] = _MODEL
) -> dict[str, pd.DataFrame]:
    """The points' extra figures under the given headings, by title; nothing if no point has them."""
    rows = [
        {**point.at, "side": point.side, **{heading: point.extra.get(key) for key, heading in columns.items()}}
        for point in result.points
        if any(point.extra.get(key) is not None for key in columns)
    ]
    return {title: pd.DataFrame(rows).dropna(axis=1, how="all")} if rows else {}
