"""A risk-sharing result in plain words."""

import math

from rrisk.core.result import Point, Result
from rrisk.problems.sharing.plots import summary_tables
from rrisk.report.explanation import Explanation, Section, joined, rounded

_SUBJECT = "the least total capital"


def explain(result: Result) -> Explanation:
    agents = result.tables["agents"]["agent"].astype(str).tolist() if "agents" in result.tables else ["the agents"]
    question = (
        f"How should {joined(agents)} share one loss, so that they need the least capital in total? Each measures the "
        "risk of its share in its own way."
    )
    sections = []
    if "agents" in result.tables:
        sections.append(Section("Who bears what", _saving(result.points[0]), ["shares"], summary_tables(result)))
    return Explanation(
        question,
        sections,
        reference="if the cheapest agent bore it all",
        inputs="this law of the loss",
        subject=lambda point: _SUBJECT,
    )


def _saving(point: Point) -> str:
    saving = point.extra.get("saving")
    if saving is None or not math.isfinite(saving):
        return ""
    if saving <= 1e-9 * abs(point.value or 0.0):
        return "This allocation saves nothing against the cheapest agent bearing the whole loss."
    return f"This allocation saves {rounded(saving)} of capital against the cheapest agent bearing the whole loss."
