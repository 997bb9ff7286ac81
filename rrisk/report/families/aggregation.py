"""Plots and tables of an aggregation result."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Axis, Band, Chart, Dash, Dots, Level, Line, Mark, Panel, finite
from rrisk.report.curves import bracket_marks, bracket_rows, curve_panel, point_label, reference_marks
from rrisk.report.explanation import Explanation, Section, joined, rounded, rounded_down, rounded_up
from rrisk.report.families.breakdown import MEASURE_NAMES, breakdown_charts, breakdown_sections, contribution_table
from rrisk.report.rivals import rival_marks, rival_sections, rival_tables
from rrisk.report.summary import figure
from rrisk.report.summary import figure as as_figure

_DIAGNOSTICS = {
    "transport_cost": "cost used",
    "penalty": "penalty",
    "lambda": "λ",
    "repaired_value": "before polishing",
    "learned_cost": "learned cost",
    "marginal_error": "learned marginal error",
    "penalised_value": "penalised dual (~)",
    "penalty_effect": "effect of β",
}


def plots(result: Result) -> list[Chart]:
    return [radius_chart(result), *exceedance_charts(result), _scenarios(result), *breakdown_charts(result)]


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = capital_tables(result) | contribution_table(result)
    tables |= rival_tables(result, MEASURE_NAMES[result.details["measure"]])
    if result.solver != "exact" or "power" in result.points[0].at:
        rows = [
            {"point": point_label(p)} | {name: p.extra.get(key) for key, name in _DIAGNOSTICS.items()}
            for p in result.points
        ]
        table = pd.DataFrame(rows).set_index("point").astype(float)
        table = table.loc[:, table.fillna(0).any()].map(lambda value: as_figure(value, 5))
        if not table.empty:
            tables["Diagnostics"] = table.reset_index()
    return tables


def _scenarios(result: Result) -> Chart:
    groups = list(result.tables["preview"].groupby("point", sort=False))
    risks = groups[0][1].drop(columns="point")
    # The two risks that vary most drive the loss.
    pair = [*risks.std().sort_values(ascending=False, kind="stable").index[:2]] * 2
    panels = []
    for index, rows in groups:
        point = None if index < 0 else result.points[index]
        colour = COLOURS[point.side if point else "reference"]
        dots = Dots(rows[pair[0]], rows[pair[1]], colour=colour, size=4, opacity=0.6)
        panels.append(
            Panel([dots], Axis(str(pair[0])), Axis(str(pair[1])), point_label(point) if point else "reference")
        )
    return Chart("scenarios", "Reference against extreme scenarios: same marginals", panels, shows_data=True)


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


def radius_chart(result: Result) -> Chart:
    y = Axis(MEASURE_NAMES[result.details["measure"]])
    points = result.points
    if "radius" not in points[0].at:
        varying = [key for key in points[0].at if len({point.at[key] for point in points}) > 1]
        panel = (
            curve_panel(points, varying[0], Axis(varying[0]), y) if len(varying) == 1 else bracket_rows(points, y.label)
        )
        return Chart("curve", result.title, [panel])
    rivals = result.tables.get("rivals")
    curve = result.tables.get("curve")
    own_reach = _largest([point.at["radius"] for point in points], [] if curve is None else curve["radius"])
    reach = _largest([own_reach], [] if rivals is None else rivals["distance"])
    if reach == 0:
        return Chart("curve", result.title, [bracket_rows(points, y.label)])
    marks = reference_marks(points, "radius")
    remarks = []
    for side in dict.fromkeys(point.side for point in points):
        own = sorted((point for point in points if point.side == side), key=lambda point: point.at["radius"])
        if curve is not None and (curve["side"] == side).any():
            marks.append(_whole_curve(curve[curve["side"] == side], own, reach, result.solver))
        elif between := _between(own, _mixes(result, side), reach):
            marks += between
            remarks.append("Only the marked radii were solved; list more in problem.radius to fill in the curve.")
        marks += _any_dependence(own)
    marks += bracket_marks(points, "radius", joined=False)
    if rivals is not None:
        marks += rival_marks(rivals)
        remarks.append("A rival stands at its own figure, and at the radius that is certain to cover it.")
    smallest = min([reach, *(point.at["radius"] for point in points if point.at["radius"] > 0)])
    squeezed = reach > 12 * own_reach > 0 or reach > 50 * smallest
    x = Axis(
        "radius (square-root scale)" if squeezed else "radius", scale="sqrt" if squeezed else "linear", limits=(0, None)
    )
    return Chart("curve", result.title, [Panel(marks, x, y)], caption=" ".join(dict.fromkeys(remarks)))


def _largest(*radii: Sequence[float]) -> float:
    return float(np.nanmax(finite([0.0, *(radius for some in radii for radius in some)])))


def _whole_curve(curve: pd.DataFrame, points: Sequence[Point], reach: float, solver: str) -> Line:
    side = points[0].side
    radii = curve["radius"].clip(upper=1.04 * reach).to_numpy()
    # Straight pieces are bent by a square-root scale, so they are drawn in small steps.
    places = np.union1d(np.linspace(0, math.sqrt(radii[-1]), 150) ** 2, radii)
    figures = np.interp(places, radii, curve["lower" if side == "worst" else "upper"])
    label = f"{side} case at every radius" + ("" if solver == "exact" else ", by the exact solver")
    return Line(places, figures, colour=COLOURS[side], label=label)


def _mixes(result: Result, side: str) -> bool:
    """Whether a mixture of two models is at least as extreme as the straight line between them."""
    measure = result.details["measure"]
    return measure in ("mean", "exceedance") or (measure, side) == ("es", "worst")


def _between(points: Sequence[Point], mixes: bool, reach: float) -> list[Mark]:
    """What is known between the radii that were solved, given that a larger ball holds a smaller one."""
    side = points[0].side
    far_end = 1 if side == "worst" else 0
    places: list[float] = []
    attained: list[float] = []
    bounds: list[float | None] = []
    start = 0.0
    before = points[0].reference
    for point in points:
        end = min(point.at["radius"], 1.04 * reach)
        if end > start and before is not None and point.value is not None:
            shares = np.linspace(0, 1, 24) ** 2
            rises = mixes and math.isfinite(point.at["radius"])
            places += (start + shares * (end - start)).tolist()
            attained += (before + shares * (point.value - before) * rises).tolist()
            bounds += [point.bounds[far_end]] * len(shares)
        start = end
        before = point.value
    if not places:
        return []
    colour = COLOURS[side]
    if all(bound is None for bound in bounds):
        name = f"the {side} case is at {'least' if side == 'worst' else 'most'} this"
        return [Line(places, attained, colour=colour, dash="dotted", label=name)]
    return [Band(places, attained, bounds, colour=colour, opacity=0.12, label=f"the {side} case lies in here")]


def _any_dependence(points: Sequence[Point]) -> list[Mark]:
    last = points[-1]
    if math.isfinite(last.at["radius"]) or last.value is None:
        return []
    return [Level(last.value, colour=COLOURS[last.side], dash="dotted", label=f"{last.side} found, any dependence")]


def exceedance_charts(result: Result) -> list[Chart]:
    """None for a run stored by release 0.1.0."""
    if "exceedance" not in result.tables:
        return []
    table = result.tables["exceedance"]
    kinds: dict[str, tuple[str, Dash]] = {"loss": ("", "solid")}
    if "gross" in table:
        kinds = {"loss": (", net", "solid"), "gross": (", gross", "dotted")}
    marks: list[Mark] = []
    for index, rows in table.groupby("point", sort=False):
        point = None if index < 0 else result.points[index]
        name = "reference"
        if point is not None:
            name = f"{point.side} at {', '.join(f'{key} {value:.4g}' for key, value in point.at.items())}"
        colour = COLOURS[point.side if point else "reference"]
        for column, (kind, dash) in kinds.items():
            marks.append(Line(rows["return_period"], rows[column], colour=colour, label=name + kind, dash=dash))
    if (level := result.details.get("level")) is not None:
        marks.append(Level(1 / (1 - level), vertical=True, label=f"level {level:g}", opacity=0.5))
    if (threshold := result.details.get("threshold")) is not None:
        marks.append(Level(threshold, label="threshold", opacity=0.5))
    panel = Panel(
        marks, Axis("return period, in scenarios", scale="log"), Axis(result.details["loss"].removeprefix("the "))
    )
    caption = (
        "The loss that is passed once in so many scenarios: in years, if a scenario is a year. Each curve is that of "
        "one model, which is extreme for the figure asked. At other return periods another model may go further."
    )
    return [Chart("exceedance", "Exceedance curves by return period", [panel], shows_data=True, caption=caption)]


def capital_tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = {}
    first = result.points[0]
    if "target" in first.at:
        tables["The least radius that reaches the target"] = _targets(result)
    if "gross_reference" in first.extra:
        tables["Gross and net of reinsurance"] = _gross_and_net(result)
    return tables


def _targets(result: Result) -> pd.DataFrame:
    rows = []
    for point in result.points:
        radius = point.at["radius"]
        ruled_out = point.extra["radius_lower"]
        verdict = "reached" if math.isfinite(radius) else "unreachable" if math.isinf(ruled_out) else "not reached"
        rows.append(
            {"target": point.at["target"], "verdict": verdict, "at radius": radius, "proven not below": ruled_out}
        )
    return pd.DataFrame(rows)


def _gross_and_net(result: Result) -> pd.DataFrame:
    first = result.points[0]
    gross = figure(first.extra["gross_reference"])
    net = figure(first.reference)
    rows = [{"case": "reference", "gross": gross, "net": net, "gross in the net's model": gross}]
    for point in result.points:
        rows.append(
            {
                "case": f"{point.side} at {', '.join(f'{key} {value:g}' for key, value in point.at.items())}",
                "gross": _range(point.extra.get("gross_lower"), point.extra.get("gross_upper")),
                "net": _range(*point.bounds),
                "gross in the net's model": figure(point.extra["gross_in_model"]),
            }
        )
    table = pd.DataFrame(rows)
    return table if {"gross_lower", "gross_upper"} & first.extra.keys() else table.drop(columns="gross")


def _range(lower: float | None, upper: float | None) -> str:
    if lower is None or upper is None:
        return f"at least {figure(lower)}" if upper is None else f"at most {figure(upper)}"
    return " to ".join(dict.fromkeys([figure(lower), figure(upper)]))
