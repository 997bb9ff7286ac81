"""An aggregation result in plain words."""

import math
from functools import partial

from rrisk.core.result import Point, Result
from rrisk.problems.aggregation.breakdown.plots import breakdown_sections
from rrisk.problems.aggregation.capital.plots import capital_tables
from rrisk.problems.aggregation.rivals.plots import MEASURE_NAMES
from rrisk.report.explanation import Explanation, Section, joined, rounded, rounded_down, rounded_up
from rrisk.report.rivals import rival_sections

_COSTS = {
    "L1": "the mean move of a scenario, summed over the risks",
    "Lp": "the mean of a power of each risk's move, summed over the risks",
    "Euclidean": "the mean Euclidean length of a scenario's move",
    "Rank": "the mean move of a scenario's ranks, summed over the risks",
}


def explain(result: Result) -> Explanation:
    sections = [Section(title, tables={title: table}) for title, table in capital_tables(result).items()]
    dial = "radius" if "radius" in result.points[0].at else "penalty"
    sections.append(Section(f"How the figure depends on the {dial}", plots=["curve"]))
    sections += rival_sections(result, MEASURE_NAMES[result.details["measure"]], _about_rivals(result))
    sections.append(Section("The loss by return period", plots=["exceedance"]))
    sections += breakdown_sections(result)
    answer = partial(_least_radius, result) if "target" in result.points[0].at else None
    return Explanation(_question(result), sections, subject=partial(_subject, result), answer=answer)


def _figure(result: Result) -> str:
    details = result.details
    if details["measure"] == "exceedance":
        return f"the probability that {details['loss']} exceeds {details['threshold']:,.10g}"
    if details["measure"] == "mean":
        return f"the mean of {details['loss']}"
    name = "Expected Shortfall (ES)" if details["measure"] == "es" else "Value at Risk (VaR)"
    return f"the {100 * details['level']:.10g}% {name} of {details['loss']}"


def _question(result: Result) -> str:
    at = result.points[0].at
    risks = joined(result.details["risks"])
    sides = {point.side for point in result.points}
    direction = " or ".join(word for side, word in (("worst", "high"), ("best", "low")) if side in sides)
    if "target" in at:
        targets = joined([rounded(point.at["target"], 7) for point in result.points], conjunction="or")
        question = f"How wrong must the dependence between {risks} be, for {_figure(result)} to reach {targets}?"
    else:
        question = f"How {direction} can {_figure(result)} be, if the dependence between {risks} is only partly right?"
    distance = _COSTS.get(result.details["cost"], "the mean cost of moving a scenario")
    if result.details.get("cost_in_deviations"):
        distance += ", in standard deviations"
    limit = "The radius limits" if "radius" in at else "A penalty, which is set against the figure, grows with"
    blocks = [f" {joined(block)} keep their joint law too." for block in result.details.get("known_together", ())]
    kept = "".join(["Each risk keeps its own law.", *blocks])
    return f"{question} {kept} {limit} the distance from the reference model: {distance}."


def _subject(result: Result, point: Point) -> str:
    name = f"the {point.side} {MEASURE_NAMES[result.details['measure']]}"
    if "radius" not in point.at:
        settings = " and ".join(f"{key} {value:g}" for key, value in point.at.items())
        return f"{name}, net of a penalty of {settings},"
    radius = point.at["radius"]
    return f"{name} under any dependence" if math.isinf(radius) else f"{name} at radius {rounded(radius)}"


def _least_radius(result: Result, point: Point) -> str:
    target = rounded(point.at["target"], 7)
    radius = point.at["radius"]
    ruled_out = point.extra["radius_lower"]
    reference = rounded(point.reference)
    if radius == 0:
        return f"The reference model already reaches {target}, with {reference}."
    if math.isinf(ruled_out):
        assert point.upper is not None
        return f"No dependence reaches {target}: the largest possible figure is at most {rounded_up(point.upper, 7)}."
    if math.isinf(radius):
        return f"No model was found that reaches {target}, but one may exist. The best has {rounded(point.value)}."
    sentence = f"From {reference} under the reference model, {target} is reached at radius {rounded_up(radius)}"
    sentence += f", and at no radius below {rounded_down(ruled_out)}." if ruled_out > 0 else "."
    if (radii := point.extra.get("radius_data_interval")) is None:
        return sentence
    return f"{sentence} The data's own error gives it a 90% interval from {radii[0]:.2g} to {radii[1]:.2g}."


def _about_rivals(result: Result) -> str:
    text = "Each rival deals out the reference's own values by another dependence. A copula is drawn once for that"
    if "reference" in result.tables:
        return f"{text}, from the reference's own random numbers, so that it has no sampling floor."
    return f"{text}, and another draw would give a somewhat different figure."
