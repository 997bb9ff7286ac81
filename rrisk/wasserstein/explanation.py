"""The sections that the reports of shifts and martingales share."""

import numpy as np
import pandas as pd

from rrisk.core.result import Result
from rrisk.report.curves import point_label
from rrisk.report.explanation import Section, furthest_points

_MOST_SCENARIOS = 10
_MOST_FACTORS = 4  # Beside each scenario.


def move_sections(result: Result) -> list[Section]:
    """Which factors and which scenarios the furthest model of the first side moves."""
    if not {"scenarios", "reference", "transform"} <= set(result.tables) or not furthest_points(result):
        return []
    index = furthest_points(result)[0]
    ends = pd.concat([chunk[chunk["point"] == index] for chunk in result.tables.chunks("scenarios")])
    names = [name for name in result.tables["transform"].columns[3:] if ends[name].notna().any()]
    if not names:
        return []
    starts = result.tables["reference"].set_index("source_row").loc[ends["source_row"], names].to_numpy()
    moves = ends[names].to_numpy() - starts
    weights = ends["weight"].to_numpy()
    if not moves.any():
        return []
    factors = pd.DataFrame(
        {
            "factor": names,
            "mean before": weights @ starts,
            "mean move": np.where(np.abs(weights @ moves) > 1e-9 * (weights @ np.abs(moves)), weights @ moves, 0.0),
            "root mean square move": np.sqrt(weights @ moves**2),
        }
    ).nlargest(20, "root mean square move")
    travel = weights * np.linalg.norm(moves, axis=1)
    rows = np.argsort(-travel, kind="stable")[: min(_MOST_SCENARIOS, np.count_nonzero(travel))]
    labels = [name for name in ends if name not in ("point", "source_row", "weight") and ends[name].dtype.kind != "f"]
    shown = {name: ends[name].to_numpy()[rows] for name in labels}
    shown |= {"row (from 0)": ends["source_row"].to_numpy()[rows], "probability": weights[rows]}
    for column in factors.index[:_MOST_FACTORS]:
        shown[f"{names[column]}: from"] = starts[rows, column]
        shown[f"{names[column]}: to"] = starts[rows, column] + moves[rows, column]
    case = point_label(result.points[index])
    share = travel[rows].sum() / travel.sum()
    return [
        Section("How each factor moves", f"In the model for the {case}.", tables={"Factors": factors}),
        Section(
            "The scenarios that move most",
            f"These make up {share:.1%} of all the movement, weighted by probability. See scenarios.csv for all.",
            tables={"Scenarios": pd.DataFrame(shown)},
        ),
    ]
