"""A martingale result in plain words."""

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Explanation, Section, rounded
from rrisk.wasserstein.explanation import move_sections


def explain(result: Result) -> Explanation:
    payoff = result.title.removeprefix("Price of ").removesuffix(" under martingale uncertainty")
    question = (
        f"What can {payoff} be worth a time h after the reference's maturity? Prices may then have moved in any way "
        "that is fair on average (a martingale), with large moves limited or penalised."
    )
    sections = [Section("How the price depends on the time", plots=["bands"]), *move_sections(result)]
    return Explanation(question, sections, reference="with no further move", subject=_subject)


def _subject(point: Point) -> str:
    assets = f" on {point.at['assets']} assets" if "assets" in point.at else ""
    return f"the {'highest' if point.side == 'worst' else 'lowest'} price at h = {rounded(point.at['h'])}{assets}"
