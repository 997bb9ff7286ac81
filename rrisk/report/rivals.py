"""Rival models in the report: their table, their marks on the curve, and which of them a radius covers."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, PALETTE, Dots, Level, Mark, Shape
from rrisk.report.explanation import Section, joined, rounded, rounded_down, rounded_up

_TITLE = "Rival models (a radius covers one if it reaches the upper end of its distance)"
_NEAR_THE_FLOOR = 1.1
_SHAPES: tuple[Shape, ...] = ("square", "triangle", "diamond")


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
    sentences = []
    radii = [_allowed(point) for point in result.points if math.isfinite(_allowed(point))]
    if radii:
        covered = [str(rival.rival) for rival in rivals.itertuples() if _holds(max(radii), rival)]
        missed = [str(rival.rival) for rival in rivals.itertuples() if _coverage(result.points, rival) == "no"]
        if covered:
            sentences.append(f"A radius of {rounded(max(radii))} covers {joined(covered)}.")
        if missed:
            subject = "It" if covered else f"A radius of {rounded(max(radii))}"
            sentences.append(f"{subject} does not cover {joined(missed, conjunction='or')}.")
    sentences.append(remarks)
    sentences.append(
        "The upper end of a distance is the cost of an explicit way to move the reference there, so a radius that "
        "large is certain to cover the rival. The worst case may be far more extreme than a rival, since it spends the "
        "whole radius on the figure."
    )
    if rivals["sampling_floor"].notna().any():
        sentences.append(
            "Two samples of one law are not at distance zero. The sampling floor is how far apart they come out here: "
            "a distance near it is no more than chance would give."
        )
    if near := rivals["rival"][rivals["distance"] < _NEAR_THE_FLOOR * rivals["sampling_floor"]].tolist():
        sentences.append(f"That is so for {joined(near)}.")
    return [Section("Which models the radius covers", " ".join(sentences), tables=rival_tables(result, figure_name))]


def rival_marks(rivals: pd.DataFrame, unit: float = 1.0) -> list[Mark]:
    """Each at its distance, in this unit, and its own figure."""
    marks: list[Mark] = [
        Dots(rival.distance / unit, rival.figure, colour=colour, shape=shape, size=10, label=str(rival.rival))
        for rival, colour, shape in zip(rivals.itertuples(), cycle(PALETTE), cycle(_SHAPES))
    ]
    if (floor := rivals["sampling_floor"].min() / unit) > 0:
        name = "sampling floor" if rivals["sampling_floor"].nunique() == 1 else "lowest sampling floor"
        marks.append(Level(floor, vertical=True, dash="dotted", colour=COLOURS["reference"], label=name))
    return marks


def _distance(lower: float, upper: float) -> str:
    if lower >= upper * (1 - 1e-9):
        return rounded_up(upper, 3)
    return (
        f"{rounded_down(lower, 3)} to {rounded_up(upper, 3)}"
        if lower > 1e-6 * upper
        else f"at most {rounded_up(upper, 3)}"
    )


def _allowed(point: Point) -> float:
    """The distance that the point's ball allows, or NaN under a penalty."""
    return point.at.get("radius", math.nan) * point.at.get("h", 1.0)


def _holds(radius: float, rival: Any) -> bool:
    return radius >= rival.distance * (1 - 1e-12)


def _coverage(points: Sequence[Point], rival: Any) -> str:
    """Whether a radius that was asked for holds the rival. It says "no" only where that is proven."""
    radii = sorted(_allowed(point) for point in points if math.isfinite(_allowed(point)))
    if not radii:
        return "-"
    if covering := [radius for radius in radii if _holds(radius, rival)]:
        return f"at radius {covering[0]:.4g}"
    widest = [point for point in points if _allowed(point) == radii[-1]]
    beyond = rival.distance_lower > radii[-1] * (1 + 1e-9)
    return "no" if beyond or any(_passes(rival.figure, point) for point in widest) else "not shown"


def _passes(figure: float, point: Point) -> bool:
    lower, upper = point.bounds
    if point.side == "worst":
        return upper is not None and figure > upper + 1e-9 * abs(upper)
    return lower is not None and figure < lower - 1e-9 * abs(lower)
