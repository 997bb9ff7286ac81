"""A shift result in plain words."""

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Explanation, Section, rounded
from rrisk.report.rivals import rival_sections
from rrisk.wasserstein.explanation import move_sections


def explain(result: Result) -> Explanation:
    direction = " or ".join(word for side, word in (("worst", "high"), ("best", "low")) if side in _sides(result))
    if "radius" in result.points[0].at:
        doubt = "They may move anywhere, within a Wasserstein distance of the radius"
        doubt += "." if all(point.at["h"] == 1 for point in result.points) else " times h."
    else:
        doubt = "They may move anywhere, and a penalty for the distance is set against the figure. The larger h, the "
        doubt += "milder the penalty."
    payoff = result.title.removeprefix("Mean of ").removesuffix(" under Wasserstein uncertainty")
    question = f"How {direction} can the mean of {payoff} be, if the scenarios are somewhat wrong? {doubt}"
    sections = [Section("How the figure depends on the doubt", plots=["bands"])]
    sections += rival_sections(result, "mean payoff", "Each rival is taken as it is, its marginals included.")
    sections += move_sections(result)
    return Explanation(question, sections, subject=_subject)


def _sides(result: Result) -> set[str]:
    return {point.side for point in result.points}


def _subject(point: Point) -> str:
    settings = [f"radius {rounded(point.at['radius'])}"] if "radius" in point.at else []
    if point.at["h"] != 1 or not settings:
        settings.append(f"h = {rounded(point.at['h'])}")
    return f"the {point.side} case at {' and '.join(settings)}"
