"""A marginals-only result in plain words."""

from rrisk.core.result import Point, Result
from rrisk.problems.marginals_only.plots import figure_name, summary_tables
from rrisk.report.explanation import Explanation, Section, joined


def explain(result: Result) -> Explanation:
    sides = {point.side for point in result.points}
    direction = " or ".join(word for side, word in (("worst", "high"), ("best", "low")) if side in sides)
    figures = joined(list(dict.fromkeys(map(figure_name, result.points))))
    question = (
        f"How {direction} can {figures} of the sum of {joined(result.details['risks'])} be? Each risk's own law is "
        "taken as known, and nothing at all is assumed about their dependence."
    )
    text = (
        "Comonotone risks all move in step, so their figure is the sum of the risks' own, with no diversification. No "
        "dependence gives a higher ES, but some may give a higher VaR. The figure for independent risks is simulated."
    )
    section = Section("Beside independent and comonotone risks", text, ["range"], summary_tables(result))
    return Explanation(question, [section], inputs="these marginals", subject=_subject)


def _subject(point: Point) -> str:
    return f"the {point.side} {figure_name(point)}"
