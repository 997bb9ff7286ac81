"""A CVA result in plain words."""

import math

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.curves import point_label
from rrisk.report.explanation import Explanation, Section, furthest_points, rounded

_MOST_DATES = 10
_DIAL = (
    "θ says how far the pairing may stray from the reference: 0 keeps it, and an infinite θ allows any pairing. The "
    "stress is θ on a scale from -1 to 1."
)


def explain(result: Result) -> Explanation:
    figure = "mean" if "grid" in result.details else "CVA"
    if "grid" in result.details:
        question = f"{result.title}: how far can it move, if both laws are kept and only their dependence varies?"
    else:
        question = (
            "How far can the CVA move, if exposure and default are not independent? The exposure paths and the default "
            "curve are kept, and only the way in which they are paired varies."
        )
    sections = [
        Section("How the figure depends on the stress", plots=["stress_curve"]),
        *_dates(result),
        Section("Exposure and sensitivity by date", plots=["exposure_at_default", "sensitivities"]),
    ]

    def subject(point: Point) -> str:
        if math.isinf(point.extra["theta"]):
            return f"the {point.side} {figure} under any pairing"
        ((key, value),) = point.at.items()
        setting = f"{'θ' if key == 'theta' else key} = {rounded(value)}"
        return f"the {point.side} {figure} at {setting}" if key == "eta" else f"the {figure} at {setting}"

    reference = "under independence" if result.details["independent_reference"] else "under the reference copula"
    inputs = "this grid" if "grid" in result.details else "these paths"
    return Explanation(f"{question} {_DIAL}", sections, reference=reference, inputs=inputs, subject=subject)


def _dates(result: Result) -> list[Section]:
    if "grid" in result.details:
        return []
    index = furthest_points(result)[0]
    table = result.tables["by_date"]
    rows = table[(table["point"] == index) & (table["party"] != "none")]
    rows = rows.loc[rows["contribution"].abs().nlargest(_MOST_DATES).index]
    shown = pd.DataFrame(
        {
            "who defaults": rows["party"],
            "date": rows["date"],
            "probability": rows["probability"],
            "exposure if independent": rows["independent_exposure"],
            "exposure at default": rows["exposure_at_default"],
            "contribution": rows["contribution"],
        }
    )
    text = f"The largest contributions to the CVA, for the {point_label(result.points[index])}. by_date.csv has all."
    return [Section("The default dates that drive the result", text, tables={"Dates": shown})]
