"""Rival models in the report: their table, their marks on the curve, and which of them a radius covers.

A distance is a bracket too. A radius covers a rival if it reaches the upper end, which is the cost of an explicit
coupling. It is proven not to if it is below the lower end, or if the rival's figure passes the point's bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Section
from rrisk.report.figures import COLOURS, PALETTE, literal
from rrisk.report.wording import digits_to_tell, joined, rounded, rounded_down, rounded_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = "Rival models (a radius covers one if it reaches the upper end of its distance)"


def rival_tables(result: Result, figure_name: str) -> dict[str, pd.DataFrame]:
    """By its title; nothing for a result with no rivals."""
    if "rivals" not in result.tables:
        return {}
    rows = [
        {
            "model": rival.rival,
            "distance": _distance(rival.distance_lower, rival.distance),
            "sampling floor": rounded(rival.sampling_floor, 3),
            figure_name: rounded(rival.figure, 5),
            "on its own marginals": rounded(getattr(rival, "own_marginals", None), 5),
            "covered": _coverage(result.points, rival),
        }
        for rival in result.tables["rivals"].itertuples()
    ]
    table = pd.DataFrame(rows)
    return {_TITLE: table.loc[:, (table != "-").any()]}


def rival_sections(result: Result, figure_name: str, remarks: str) -> list[Section]:
    """`remarks` say what the family's rivals are."""
    if "rivals" not in result.tables:
        return []
    rivals = result.tables["rivals"]
    verdicts = {str(rival.rival): _coverage(result.points, rival) for rival in rivals.itertuples()}
    widest = f"A radius of {rounded(max(_radii(result.points), default=None))}"
    sentences = []
    if covered := [name for name, verdict in verdicts.items() if verdict.startswith("at radius")]:
        sentences.append(f"{widest} covers {joined(covered)}.")
    if missed := [name for name, verdict in verdicts.items() if verdict == "no"]:
        sentences.append(f"{'It' if covered else widest} does not cover {joined(missed, conjunction='or')}.")
    sentences.append(
        f"{remarks} The upper end of a distance is the cost of an explicit way to move the reference there, so a "
        "radius that large is certain to cover the rival. The worst case may be far more extreme than a rival, since "
        "it spends the whole radius on the figure."
    )
    if rivals["sampling_floor"].notna().any():
        sentences.append(
            "Two samples of one law are not at distance zero: the sampling floor is how far apart they come out here. "
            "A distance near or below it does not show that a rival is the same model, or that its figure is close."
        )
    reference = result.points[0].reference
    for rival in rivals[rivals["distance"] <= rivals["sampling_floor"]].itertuples():
        digits = digits_to_tell(rival.figure, reference)
        sentences.append(
            f"The distance of {rival.rival} is below the floor, and its {figure_name} is "
            f"{rounded(rival.figure, digits)} against the reference's {rounded(reference, digits)}."
        )
    return [Section("Which models the radius covers", " ".join(sentences), tables=rival_tables(result, figure_name))]


def draw_rivals(axes: Axes, rivals: pd.DataFrame, unit: float = 1.0) -> None:
    """Each at its distance, in this unit, and its own figure."""
    for rival, colour, shape in zip(rivals.itertuples(), cycle(PALETTE), cycle("s^D")):
        axes.plot(rival.distance / unit, rival.figure, shape, color=colour, markersize=7, label=literal(rival.rival))
    if (floor := rivals["sampling_floor"].min() / unit) > 0:
        name = "sampling floor" if rivals["sampling_floor"].nunique() == 1 else "lowest sampling floor"
        axes.axvline(floor, ls=":", lw=1, color=COLOURS["reference"], label=name)


def _distance(lower: float, upper: float) -> str:
    if lower >= upper * (1 - 1e-9):
        return rounded_up(upper, 3)
    start = f"{rounded_down(lower, 3)} to" if lower > 1e-6 * upper else "at most"
    return f"{start} {rounded_up(upper, 3)}"


def _radii(points: Sequence[Point]) -> dict[float, list[Point]]:
    """The points by the distance that their ball allows, without those under a penalty or of infinite radius."""
    found: dict[float, list[Point]] = {}
    for point in points:
        if math.isfinite(radius := point.at.get("radius", math.nan) * point.at.get("h", 1.0)):
            found.setdefault(radius, []).append(point)
    return found


def _coverage(points: Sequence[Point], rival: Any) -> str:
    radii = _radii(points)
    if not radii:
        return "-"
    if covering := [radius for radius in radii if radius >= rival.distance * (1 - 1e-12)]:
        return f"at radius {min(covering):.4g}"
    beyond = rival.distance_lower > max(radii) * (1 + 1e-9)
    return "no" if beyond or any(_passes(rival.figure, point) for point in radii[max(radii)]) else "not shown"


def _passes(figure: float, point: Point) -> bool:
    lower, upper = point.bounds
    if point.side == "worst":
        return upper is not None and figure > upper + 1e-9 * abs(upper)
    return lower is not None and figure < lower - 1e-9 * abs(lower)
