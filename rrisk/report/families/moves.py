"""What shifts and martingales both show: the margins, the C-transform, and the factors and scenarios that move."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rrisk.core.result import Result
from rrisk.report.explanation import Section, furthest_points
from rrisk.report.figures import COLOURS, Plot, finished, label, literal, new_figure
from rrisk.report.wording import denoised, point_label

_MODEL = {
    "margin": "margin",
    "margin_stderr": "MC error",
    "network_margin": "network alone",
    "scale": "scale",
    "expected_payoff": "expected payoff",
    "penalty": "penalty",
    "distance": "distance",
}
_MOST_SCENARIOS = 10
_MOST_FACTORS = 4  # Beside each scenario.


def margin_table(
    result: Result, title: str = "The extreme model (margin = value - reference)", columns: Mapping[str, str] = _MODEL
) -> dict[str, pd.DataFrame]:
    """The points' extra figures under the given headings, by title; nothing if no point has them."""
    rows = []
    for point in result.points:
        figures = {key: figure for key in columns if (figure := point.extra.get(key)) is not None}
        for key in figures:
            if "margin" in key:
                figures[key] = denoised(figures[key], point.reference)
        if figures:
            rows.append({**point.at, "side": point.side, **{columns[key]: figures.get(key) for key in columns}})
    return {title: pd.DataFrame(rows).dropna(axis=1, how="all")} if rows else {}


def transform_plot(result: Result, title: str) -> Plot:
    """For the fewest coordinates in the result, which are the easiest to draw."""
    table = result.tables["transform"]
    prices = table.iloc[:, 3:]
    sizes = prices.notna().sum(axis=1)
    table = table[sizes == sizes.min()]
    names = list(prices.columns[: sizes.min()])
    sides = {result.points[point].side: rows for point, rows in table.groupby("point")}
    first = next(iter(sides.values()))
    if len(names) == 2:
        panels = [("payoff", first, "payoff")]
        panels += [(f"C-transform, {side} case", rows, "transform") for side, rows in sides.items()]
        figure, grid = new_figure(1, len(panels), (3 * len(panels) + 0.8, 3.2), sharey=True)
        low, high = table[["payoff", "transform"]].stack().agg(["min", "max"])
        for axes, (heading, rows, column) in zip(grid, panels, strict=True):
            surface = rows.pivot(index=names[1], columns=names[0], values=column)
            mesh = axes.pcolormesh(surface.columns, surface.index, surface, vmin=low, vmax=high, shading="gouraud")
            if surface.to_numpy().std() > 0:
                levels = np.linspace(low, high, 9)[1:-1]  # A line at either end would trace the edge of a plateau.
                axes.contour(surface.columns, surface.index, surface, levels, colors="white", linewidths=0.5)
            label(axes, names[0], title=heading)
        grid[0].set_ylabel(literal(names[1]))
        figure.colorbar(mesh, ax=grid)
    else:
        figure, axes = new_figure()
        across, style = (names[0], "-") if len(names) == 1 else ("payoff", ".")
        payoff = first.sort_values(across)
        axes.plot(payoff[across], payoff["payoff"], "--", color=COLOURS["reference"], label="payoff")
        for side, rows in sides.items():
            axes.plot(rows[across], rows["transform"], style, color=COLOURS[side], label=f"C-transform, {side} case")
        label(axes, across, "value")
    return finished("transform", title, figure, len(names) > 2)


def move_sections(result: Result) -> list[Section]:
    """Which factors and which scenarios the furthest model of the first side moves."""
    if not {"scenarios", "reference", "transform"} <= set(result.tables) or not furthest_points(result):
        return []
    index = furthest_points(result)[0]
    ends = pd.concat([chunk[chunk["point"] == index] for chunk in result.tables.chunks("scenarios")])
    names = [name for name in result.tables["transform"].columns[3:] if ends[name].notna().any()]
    if not names:
        return []
    starts = result.tables["reference"].set_index("source_row").loc[ends["source_row"], names].to_numpy()
    moves = ends[names].to_numpy() - starts
    weights = ends["weight"].to_numpy()
    if not moves.any():
        return []
    factors = pd.DataFrame(
        {
            "factor": names,
            "mean before": weights @ starts,
            "mean move": np.where(np.abs(weights @ moves) > 1e-9 * (weights @ np.abs(moves)), weights @ moves, 0.0),
            "root mean square move": np.sqrt(weights @ moves**2),
        }
    ).nlargest(20, "root mean square move")
    travel = weights * np.linalg.norm(moves, axis=1)
    rows = np.argsort(-travel, kind="stable")[: min(_MOST_SCENARIOS, np.count_nonzero(travel))]
    labels = [name for name in ends if name not in ("point", "source_row", "weight") and ends[name].dtype.kind != "f"]
    moved = {name: ends[name].to_numpy()[rows] for name in labels}
    moved |= {"row (from 0)": ends["source_row"].to_numpy()[rows], "probability": weights[rows]}
    for column in factors.index[:_MOST_FACTORS]:
        moved[f"{names[column]}: from"] = starts[rows, column]
        moved[f"{names[column]}: to"] = starts[rows, column] + moves[rows, column]
    case = point_label(result.points[index])
    share = travel[rows].sum() / travel.sum()
    return [
        Section("How each factor moves", f"In the model for the {case}.", tables={"Factors": factors}),
        Section(
            "The scenarios that move most",
            f"These make up {share:.1%} of all the movement, weighted by probability. See scenarios.csv for all.",
            tables={"Scenarios": pd.DataFrame(moved)},
        ),
    ]
