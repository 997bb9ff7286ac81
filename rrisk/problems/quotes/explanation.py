"""A quotes result in plain words."""

from rrisk.core.result import Point, Result
from rrisk.problems.quotes.plots import summary_tables
from rrisk.report.explanation import Explanation, Section


def explain(result: Result) -> Explanation:
    payoff = result.title.removeprefix("No-arbitrage price of ").rpartition(": worst is")[0] or "the payoff"
    question = (
        f"Which prices of {payoff} do the quoted options allow? Every law of the prices at expiry counts, if it has "
        "the forward as its mean and prices each option between its bid and ask. No model is assumed."
    )
    hedges = Section(
        "The hedges that prove the range",
        "A static portfolio that always pays at least the payoff caps its price, and one that never pays more is a "
        "floor. These positions drive the result.",
        ["hedges"],
        summary_tables(result),
    )
    laws = Section("The laws that reach the ends of the range", plots=["laws", "quotes"])
    return Explanation(question, [hedges, laws], inputs="these quotes", subject=_subject)


def _subject(point: Point) -> str:
    return f"the {'highest' if point.side == 'worst' else 'lowest'} price"
