"""A martingale result: the price bands, price and time against the number of assets, and the C-transform."""

from collections.abc import Sequence

import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.curves import curve_figure, draw_brackets
from rrisk.report.explanation import Explanation, Section
from rrisk.report.families.moves import margin_table, move_sections, transform_plot
from rrisk.report.figures import COLOURS, Plot, finished, new_figure
from rrisk.report.wording import rounded

_CURVATURE = {
    "second_order_margin": "second-order margin (estimate)",
    "curvature_margin": "coin flip along the curvature",
}


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    return margin_table(result) | margin_table(result, "Small uncertainty", _CURVATURE)


def plots(result: Result) -> list[Plot]:
    points = result.points
    most = max(point.at.get("assets", 0) for point in points)
    longest = max(point.at["h"] for point in points)
    bands = _bands([point for point in points if point.at.get("assets", 0) == most], result.tables.get("curve"))
    found = [_against_assets([point for point in points if point.at["h"] == longest])] if most else []
    if "transform" in result.tables:
        found.append(transform_plot(result, "The payoff and its C-transform, at the longest maturity"))
    return [bands, *found] if len({point.at["h"] for point in points}) > 1 else [*found, bands]


def _bands(points: Sequence[Point], curve: pd.DataFrame | None) -> Plot:
    figure = curve_figure(points, "h", "time past the reference's maturity, h", "price", curve)
    return finished("bands", "Price bands", figure)


def _against_assets(points: Sequence[Point]) -> Plot:
    figure, (price, time) = new_figure(1, 2, (9, 3.8))
    draw_brackets(price, points, "assets")
    for side in dict.fromkeys(point.side for point in points):
        spent = sorted((point.at["assets"], point.extra["seconds"]) for point in points if point.side == side)
        time.plot(*zip(*spent, strict=True), "o-", color=COLOURS[side], markersize=4)
    price.set(ylabel="price")
    time.set(xlabel="assets", ylabel="seconds", ylim=(0, None))
    return finished("assets", "Price and time against the number of assets", figure)


def explain(result: Result) -> Explanation:
    payoff = result.title.removeprefix("Price of ").removesuffix(" under martingale uncertainty")
    question = (
        f"What can {payoff} be worth a time h after the reference's maturity? Prices may then have moved in any way "
        "that is fair on average (a martingale), with large moves limited or penalised."
    )
    sections = [Section("How the price depends on the time", plots=["bands"]), *move_sections(result)]
    return Explanation(question, sections, reference="with no further move", subject=_subject)


def _subject(point: Point) -> str:
    assets = f" on {point.at['assets']} assets" if "assets" in point.at else ""
    return f"the {'highest' if point.side == 'worst' else 'lowest'} price at h = {rounded(point.at['h'])}{assets}"
