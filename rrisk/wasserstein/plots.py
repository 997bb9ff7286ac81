"""What both families show: the figures beside each bracket, and the payoff beside its C-transform."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rrisk.core.result import Result
from rrisk.report.figures import COLOURS, Plot, literal, new_figure

_MODEL = {
    "margin": "margin",
    "margin_stderr": "MC error",
    "network_margin": "network alone",
    "scale": "scale",
    "expected_payoff": "expected payoff",
    "penalty": "penalty",
    "distance": "distance",
}


def margin_table(
    result: Result, title: str = "The extreme model (margin = value - reference)", columns: Mapping[str, str] = _MODEL
) -> dict[str, pd.DataFrame]:
    """The points' extra figures under the given headings, by title; nothing if no point has them."""
    rows = [
        {**point.at, "side": point.side, **{heading: point.extra.get(key) for key, heading in columns.items()}}
        for point in result.points
        if any(point.extra.get(key) is not None for key in columns)
    ]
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
        figure, grid = new_figure(1, len(panels), (4.2 * len(panels) + 0.6, 3.8), sharey=True)
        low, high = table[["payoff", "transform"]].stack().agg(["min", "max"])
        for axes, (heading, rows, column) in zip(grid, panels, strict=True):
            surface = rows.pivot(index=names[1], columns=names[0], values=column)
            mesh = axes.pcolormesh(surface.columns, surface.index, surface, vmin=low, vmax=high, shading="gouraud")
            if surface.to_numpy().std() > 0:
                levels = np.linspace(low, high, 9)[1:-1]  # A line at either end would trace the edge of a plateau.
                axes.contour(surface.columns, surface.index, surface, levels, colors="white", linewidths=0.5)
            axes.set(title=heading, xlabel=literal(names[0]))
        grid[0].set_ylabel(literal(names[1]))
        figure.colorbar(mesh, ax=grid)
    else:
        figure, axes = new_figure()
        across, style = (names[0], "-") if len(names) == 1 else ("payoff", ".")
        payoff = first.sort_values(across)
        axes.plot(payoff[across], payoff["payoff"], "--", color=COLOURS["reference"], label="payoff")
        for side, rows in sides.items():
            axes.plot(rows[across], rows["transform"], style, color=COLOURS[side], label=f"C-transform, {side} case")
        axes.set(xlabel=literal(across), ylabel="value")
        axes.legend(frameon=False)
    return Plot("transform", title, figure, len(names) > 2)
