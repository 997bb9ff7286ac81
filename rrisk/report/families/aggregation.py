"""An aggregation result: its question and answer in words, the curve over the radius, and the exceedance curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.curves import draw_brackets, rows_figure, standard_plots
from rrisk.report.explanation import Explanation, Section
from rrisk.report.families.breakdown import MEASURE_NAMES, breakdown_plots, breakdown_sections, contribution_table
from rrisk.report.figures import (
    COLOURS,
    Plot,
    finished,
    finite,
    label,
    log_scale,
    new_figure,
    square_root_scale,
)
from rrisk.report.rivals import draw_rivals, rival_sections, rival_tables
from rrisk.report.wording import (
    denoised,
    high_or_low,
    joined,
    point_label,
    rounded,
    rounded_down,
    rounded_up,
    setting,
    shown,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIAGNOSTICS = {
    "transport_cost": "cost used",
    "penalty": "penalty",
    "lambda": "λ",
    "repaired_value": "before polishing",
    "learned_cost": "learned cost",
    "marginal_error": "learned marginal error",
    "penalised_value": "penalised dual (~)",
    "dual_estimate": "dual estimate (~)",
    "penalty_effect": "effect of β",
}
_COSTS = {
    "L1": "the mean move of a scenario, summed over the risks",
    "Lp": "the mean of a power of each risk's move, summed over the risks",
    "Euclidean": "the mean Euclidean length of a scenario's move",
    "Rank": "the mean move of a scenario's ranks, summed over the risks",
}


def plots(result: Result) -> list[Plot]:
    return [_radius_plot(result), *_exceedance_plots(result), _scenario_plot(result), *breakdown_plots(result)]


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    tables = _capital_tables(result) | contribution_table(result)
    tables |= rival_tables(result, MEASURE_NAMES[result.details["measure"]])
    if result.solver != "exact" or "power" in result.points[0].at:
        table = pd.DataFrame(map(_diagnostics, result.points), list(map(point_label, result.points)), dtype=float)
        table = table.loc[:, table.fillna(0).any()].map(shown, digits=5)
        if not table.empty:
            tables["Diagnostics"] = table.reset_index(names="point")
    return tables


def _diagnostics(point: Point) -> dict[str, float | None]:
    figures = dict(point.extra)
    if figures.get("penalty_effect") is not None:
        figures["penalty_effect"] = denoised(figures["penalty_effect"], point.value)
    return {name: figures.get(key) for key, name in _DIAGNOSTICS.items()}


def explain(result: Result) -> Explanation:
    sections = [Section(title, tables={title: table}) for title, table in _capital_tables(result).items()]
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
    direction = high_or_low(result)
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
        return f"{name}, net of a penalty of {setting(point)},"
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
        largest = rounded_up(math.inf if point.upper is None else point.upper, 7)
        return f"No dependence reaches {target}: the largest possible figure is at most {largest}."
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


def _capital_tables(result: Result) -> dict[str, pd.DataFrame]:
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
    gross = shown(first.extra["gross_reference"])
    net = shown(first.reference)
    rows = [{"case": "reference", "gross": gross, "net": net, "gross in the net's model": gross}]
    for point in result.points:
        rows.append(
            {
                "case": f"{point.side} at {setting(point)}",
                "gross": _range(point.extra.get("gross_lower"), point.extra.get("gross_upper")),
                "net": _range(*point.bounds),
                "gross in the net's model": shown(point.extra["gross_in_model"]),
            }
        )
    table = pd.DataFrame(rows)
    return table if {"gross_lower", "gross_upper"} & first.extra.keys() else table.drop(columns="gross")


def _range(lower: float | None, upper: float | None) -> str:
    if lower is None or upper is None:
        return f"at least {shown(lower)}" if upper is None else f"at most {shown(upper)}"
    return " to ".join(dict.fromkeys([shown(lower), shown(upper)]))


def _radius_plot(result: Result) -> Plot:
    """The curve over the radius, as far as it is known, with the rival models on it."""
    name = MEASURE_NAMES[result.details["measure"]]
    points = result.points
    if "radius" not in points[0].at:
        return standard_plots(result, name)[0]
    rivals = result.tables.get("rivals")
    curve = result.tables.get("curve")
    asked = [point.at["radius"] for point in points]
    own_reach = np.nanmax(finite([0, *asked, *([] if curve is None else curve["radius"])]))
    reach = np.nanmax(finite([own_reach, *([] if rivals is None else rivals["distance"])]))
    if reach == 0:
        return finished("curve", result.title, rows_figure(points, name))
    figure, axes = new_figure()
    end = 1.04 * reach
    remarks = []
    for side in dict.fromkeys(point.side for point in points):
        own = sorted((point for point in points if point.side == side), key=lambda point: point.at["radius"])
        if curve is not None and (curve["side"] == side).any():
            _draw_whole_curve(axes, curve[curve["side"] == side], end, result.solver)
        elif _draw_between(axes, own, result.details["measure"], end):
            remarks.append("Only the marked radii were solved; list more in problem.radius to fill in the curve.")
        if math.isinf(own[-1].at["radius"]) and own[-1].value is not None:
            axes.axhline(own[-1].value, ls=":", lw=1, color=COLOURS[side], label=f"{side} found, any dependence")
    draw_brackets(axes, points, "radius", joined=False)
    if rivals is not None:
        draw_rivals(axes, rivals)
        remarks.append("A rival stands at its own figure, and at the radius that is certain to cover it.")
    label(axes, "radius", name)
    axes.set_xlim(0, end)
    if reach > 12 * own_reach > 0 or any(reach > 50 * radius > 0 for radius in asked):
        square_root_scale(axes)
    return finished("curve", result.title, figure, caption=" ".join(dict.fromkeys(remarks)))


def _draw_whole_curve(axes: Axes, curve: pd.DataFrame, end: float, solver: str) -> None:
    side = curve["side"].iloc[0]
    radii = curve["radius"].clip(upper=end).to_numpy()
    # Straight pieces are bent by a square-root scale, so they are drawn in small steps.
    places = np.union1d(np.linspace(0, math.sqrt(radii[-1]), 150) ** 2, radii)
    figures = np.interp(places, radii, curve["lower" if side == "worst" else "upper"])
    name = f"{side} case at every radius" + ("" if solver == "exact" else ", by the exact solver")
    axes.plot(places, figures, color=COLOURS[side], label=name)


def _draw_between(axes: Axes, points: Sequence[Point], measure: str, end: float) -> bool:
    """What is known between the radii that were solved, if anything. A larger ball holds a smaller one.

    For a mean, a probability and the worst ES, a mixture of two models is as extreme as the line between them.
    """
    side = points[0].side
    mixes = measure in ("mean", "exceedance") or (measure, side) == ("es", "worst")
    shares = np.linspace(0, 1, 24) ** 2
    pieces = []
    start, before = 0.0, points[0].reference
    for point in points:
        stop = min(point.at["radius"], end)
        if stop > start and before is not None and point.value is not None:
            rise = (point.value - before) * (mixes and math.isfinite(point.at["radius"]))
            bound = finite([point.bounds[side == "worst"]] * len(shares))
            pieces.append([start + shares * (stop - start), before + shares * rise, bound])
        start, before = stop, point.value
    if not pieces:
        return False
    places, attained, bounds = np.concatenate(pieces, axis=1)
    if np.isnan(bounds).all():
        name = f"the {side} case is at {'least' if side == 'worst' else 'most'} this"
        axes.plot(places, attained, ":", color=COLOURS[side], label=name)
    else:
        name = f"the {side} case lies in here"
        axes.fill_between(places, attained, bounds, color=COLOURS[side], alpha=0.12, lw=0, label=name)
    return True


def _exceedance_plots(result: Result) -> list[Plot]:
    if "exceedance" not in result.tables:  # The first release stored no such table.
        return []
    table = result.tables["exceedance"]
    kinds = {"loss": (", net", "-"), "gross": (", gross", ":")} if "gross" in table else {"loss": ("", "-")}
    figure, axes = new_figure()
    for index, rows in table.groupby("point", sort=False):
        name, colour = _model(result, index)
        for column, (kind, style) in kinds.items():
            axes.plot(rows["return_period"], rows[column], style, color=colour, label=name + kind)
    if (level := result.details.get("level")) is not None:
        axes.axvline(1 / (1 - level), ls="--", lw=1, color="k", alpha=0.5, label=f"level {level:g}")
    if (threshold := result.details.get("threshold")) is not None:
        axes.axhline(threshold, ls="--", lw=1, color="k", alpha=0.5, label="threshold")
    label(axes, "return period, in scenarios", result.details["loss"].removeprefix("the "))
    log_scale(axes, "x")
    caption = (
        "The loss that is passed once in so many scenarios: in years, if a scenario is a year. Each curve is that of "
        "one model, which is extreme for the figure asked. At other return periods another model may go further."
    )
    return [finished("exceedance", "Exceedance curves by return period", figure, True, caption)]


def _scenario_plot(result: Result) -> Plot:
    """Of the two risks that vary most, which drive the loss."""
    groups = list(result.tables["preview"].groupby("point", sort=False))
    ranked = groups[0][1].drop(columns="point").std().sort_values(ascending=False, kind="stable").index
    x, y = ranked[0], ranked[:2][-1]
    figure, grid = new_figure(1, len(groups), (max(7.5, 3 * len(groups)), 3.6), sharex=True, sharey=True, squeeze=False)
    for axes, (index, rows) in zip(grid.flat, groups, strict=True):
        name, colour = _model(result, index)
        axes.plot(rows[x], rows[y], "o", markersize=3, markeredgewidth=0, color=colour, alpha=0.6)
        label(axes, x, y, name)
        axes.label_outer()
    return finished("scenarios", "Reference against extreme scenarios: same marginals", figure, shows_data=True)


def _model(result: Result, index: int) -> tuple[str, str]:
    """The name and the colour of a table's `point`, where -1 is the reference."""
    if index < 0:
        return "reference", COLOURS["reference"]
    return point_label(result.points[index]), COLOURS[result.points[index].side]
