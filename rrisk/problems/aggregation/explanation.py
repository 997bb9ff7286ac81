"""An aggregation result in plain words."""

from rrisk.core.result import Result
from rrisk.report.explanation import Explanation, joined


def explain(result: Result) -> Explanation:
    return Explanation(f"{result.title}, if the dependence of {joined(result.details['risks'])} is in doubt?")
