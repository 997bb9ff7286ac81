"""A shift result: the value against the uncertainty, the field of moves, the C-transform and a portfolio."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.curves import curve_figure
from rrisk.report.explanation import Explanation, Section
from rrisk.report.families.moves import margin_table, move_sections, transform_plot
from rrisk.report.figures import (
    COLOURS,
    PALETTE,
    Plot,
    finished,
    finite,
    label,
    new_figure,
)
from rrisk.report.rivals import draw_rivals, rival_sections, rival_tables
from rrisk.report.wording import (
    high_or_low,
    point_label,
    rounded,
    setting,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 6
_MOST_ATOMS = 30
_MOST_DOTS = 20_000
_MOST_ARROWS = 600
_SMALL_UNCERTAINTY = {
    "sensitivity": "gain for each unit of distance",
    "first_order_margin": "first-order margin",
    "gradient_margin": "margin along the gradient",
}


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    title = "Small uncertainty (the first-order margin is an estimate; that along the gradient is attained)"
    return {
        **margin_table(result),
        **rival_tables(result, "mean payoff"),
        **margin_table(result, title, _SMALL_UNCERTAINTY),
    }


def plots(result: Result) -> list[Plot]:
    curve = _against_uncertainty(result)
    found = []
    if "field" in result.tables:
        last = result.points[int(result.tables["transform"]["point"].iloc[-1])]
        found = [_field(result), transform_plot(result, f"The payoff and its C-transform, at {setting(last)}")]
    if "portfolio" in result.tables:
        found.append(_portfolio(result))
    several = len({tuple(point.at.values()) for point in result.points}) > 1
    return [curve, *found] if several else [*found, curve]


def _against_uncertainty(result: Result) -> Plot:
    """Against the radius at the largest h unless only h varies, or there is no radius."""
    one_h = len({point.at["h"] for point in result.points}) == 1
    several_radii = len({point.at.get("radius") for point in result.points}) > 1
    key = "radius" if several_radii or (one_h and "radius" in result.points[0].at) else "h"
    largest = max(point.at["h"] for point in result.points)
    points = sorted((p for p in result.points if key == "h" or p.at["h"] == largest), key=lambda p: p.at[key])
    x = "level of uncertainty, h" if key == "h" else key
    y = "expected payoff" if "radius" in points[0].at else "expected payoff, net of the penalty"
    has_rivals = "rivals" in result.tables and key == "radius" and largest > 0
    figure = curve_figure(points, key, x, y, result.tables.get("curve"), always=has_rivals)
    (axes,) = figure.axes
    for name, style in (("gradient_margin", "--"), ("first_order_margin", ":")):
        for side in ("worst", "best"):
            known = [point for point in points if point.side == side and point.extra.get(name) is not None]
            if len({point.at[key] for point in known}) > 1:
                places = [(point.at[key], point.reference + point.extra[name]) for point in known]
                axes.plot(*finite(places).T, style, color=PALETTE[1], zorder=1, label=_SMALL_UNCERTAINTY[name])
    if has_rivals:
        draw_rivals(axes, result.tables["rivals"], largest)
    return finished("bands", "The value against the uncertainty", figure)


def _field(result: Result) -> Plot:
    transform = result.tables["transform"]
    field = result.tables["field"]
    names = list(transform.columns[3:])
    drawn = transform["point"].unique()
    drawn = drawn[np.unique(np.linspace(0, len(drawn) - 1, _MOST_PANELS).round().astype(int))]
    few = not result.details["drawn"] and result.details["scenarios"] <= _MOST_ATOMS
    if len(names) == 2:
        return _plane(result, drawn, few)
    figure, axes = new_figure()
    for index, point in enumerate(drawn):
        style = {"color": f"C{index}", "label": point_label(result.points[point])}
        if len(names) == 1 and (few or result.details["moments"]):
            starts, moves = _model_moves(result, point, names)
            axes.plot(starts[:_MOST_DOTS], moves[:_MOST_DOTS], ".", markersize=8 if few else 2, **style)
            label(axes, names[0], "shifts that the scenario makes")
        else:
            _draw_moves(axes, transform, field[field["point"] == point], style)
    return finished("field", "The shift" if len(names) == 1 else "The mean shift of each coordinate", figure, True)


def _plane(result: Result, drawn: np.ndarray, few: bool) -> Plot:
    """For two coordinates: arrows on a grid, or from each scenario if there are `few`."""
    transform = result.tables["transform"]
    field = result.tables["field"]
    names = list(transform.columns[3:])
    columns = 2 if len(drawn) == 4 else min(len(drawn), 3)
    rows = -(-len(drawn) // columns)
    figure, grid = new_figure(rows, columns, (max(3.4 * columns, 6), max(3.3 * rows, 5)), squeeze=False)
    for axes, point in zip(grid.flat, drawn, strict=False):
        here = transform[transform["point"] == point]
        colour = COLOURS[result.points[point].side]
        surface = here.pivot(index=names[1], columns=names[0], values="payoff")
        if np.nanstd(surface.to_numpy()) > 0:
            levels = np.linspace(np.nanmin(surface), np.nanmax(surface), 9)[1:-1]
            axes.contour(surface.columns, surface.index, surface, levels, linewidths=0.8, cmap="viridis")
        if 1 / 3 < np.ptp(surface.columns) / np.ptp(surface.index) < 3:
            axes.set_aspect("equal")
        starts = here[names].to_numpy()
        moves = field.loc[here.index, names].to_numpy()
        if few:
            starts, moves = _model_moves(result, point, names)
            axes.plot(*starts.T, "k.")
        factor = _draw_arrows(axes, starts, moves, colour, on_grid=not few)
        title = point_label(result.points[point]) + (f" (arrows × {factor:g})" if factor > 1 else "")
        label(axes, names[0], names[1], title)
    for axes in grid.flat[len(drawn) :]:
        axes.set_visible(False)
    return finished("field", "The shift over the payoff's contours", figure, few)


def _draw_moves(axes: Axes, transform: pd.DataFrame, moves: pd.DataFrame, style: dict[str, Any]) -> None:
    names = list(transform.columns[3:])
    if len(names) > 1:
        axes.plot(np.arange(1, len(names) + 1), moves[names].mean(), ".-", **style)
        axes.set(xlabel="coordinate", ylabel="mean shift of the first scenarios")
        return
    x = transform.loc[moves.index, names[0]]
    axes.plot(x, moves[names[0]], **style)
    if "noise_scale" in moves:
        axes.plot(x, moves["noise_scale"], "--", color=style["color"], label="scale of the noise")
    label(axes, names[0], "shift")


def _draw_arrows(axes: Axes, starts: np.ndarray, moves: np.ndarray, colour: str, on_grid: bool) -> float:
    """Draw the moves, on a grid only where there are any. Returns the factor by which short ones were stretched."""
    lengths = np.abs(moves).max(1)
    if not lengths.any():
        return 1.0
    if on_grid:
        moving = starts[lengths > 0.01 * lengths.max()]
        step = np.ptp(starts, axis=0) / [max(len(np.unique(column)) - 1, 1) for column in starts.T]
        low, high = moving.min(0) - 3 * step, moving.max(0) + 3 * step
        kept = ((starts >= low) & (starts <= high)).all(1)
        if kept.sum() > _MOST_ARROWS:
            kept &= (((starts - starts.min(0)) / step).round() % 2 == 0).all(1)
        starts = starts[kept]
        moves = moves[kept]
        axes.set(xlim=(starts[:, 0].min(), starts[:, 0].max()), ylim=(starts[:, 1].min(), starts[:, 1].max()))
    share = (np.abs(moves) / [np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())]).max()
    factor = 1.0 if share == 0 or share > 0.04 else float(f"{0.08 / share:.1g}")
    axes.quiver(
        *starts.T,
        *moves.T,
        angles="xy",
        scale_units="xy",
        scale=1 / factor,
        color=colour,
        width=0.005,
        minlength=0.2,
        zorder=3,
    )
    return factor


def _model_moves(result: Result, point: int, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    moved = result.tables["scenarios"]
    moved = moved[moved["point"] == point]
    starts = result.tables["reference"].set_index("source_row").loc[moved["source_row"], names].to_numpy()
    return starts, moved[names].to_numpy() - starts


def _portfolio(result: Result) -> Plot:
    figure, axes = new_figure()
    held = result.tables["portfolio"].dropna(subset="strike")
    for index, (point, rows) in enumerate(held.groupby("point")):
        name = point_label(result.points[point])
        axes.vlines(rows["strike"], 0, rows["quantity"], color=f"C{index}", linewidth=2, label=name)
    axes.set(xlabel="strike", ylabel=f"{held['instrument'].iloc[0]}s held")
    return finished("portfolio", "The shift as a portfolio", figure)


def explain(result: Result) -> Explanation:
    direction = high_or_low(result)
    if "radius" in result.points[0].at:
        doubt = "They may move anywhere, within a Wasserstein distance of the radius"
        doubt += "." if all(point.at["h"] == 1 for point in result.points) else " times h."
    else:
        doubt = "They may move anywhere, and a penalty for the distance is set against the figure. The larger h, the "
        doubt += "milder the penalty."
    payoff = result.title.removeprefix("Mean of ").removesuffix(" under Wasserstein uncertainty")
    question = f"How {direction} can the mean of {payoff} be, if the scenarios are somewhat wrong? {doubt}"
    sections = [Section("How the figure depends on the doubt", plots=["bands"])]
    sections += rival_sections(result, "mean payoff", "Each rival is taken as it is, its marginals included.")
    sections += move_sections(result)
    return Explanation(question, sections, subject=_subject)


def _subject(point: Point) -> str:
    settings = [f"radius {rounded(point.at['radius'])}"] if "radius" in point.at else []
    if point.at["h"] != 1 or not settings:
        settings.append(f"h = {rounded(point.at['h'])}")
    return f"the {point.side} case at {' and '.join(settings)}"
