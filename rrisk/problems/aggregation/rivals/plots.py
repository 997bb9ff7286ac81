"""The curve over the radius, with the rival models on it."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Axis, Band, Chart, Level, Line, Mark, Panel, finite
from rrisk.report.curves import bracket_marks, bracket_rows, curve_panel, reference_marks
from rrisk.report.rivals import rival_marks

MEASURE_NAMES = {"es": "ES", "var": "VaR", "mean": "mean", "exceedance": "probability"}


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
