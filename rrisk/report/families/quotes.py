"""Plots and tables of a quotes result: the payoff between its hedges, the extreme laws, and the fit to the quotes."""

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, Axis, Chart, Dots, Line, Mark, Panel, Shape
from rrisk.report.explanation import Explanation, Section

MOST_PANELS = 4
_HEDGES = {"worst": "Hedge that pays at least the payoff", "best": "Hedge that pays at most the payoff"}


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    unwanted = ["point"] if len(result.details["forward"]) > 1 else ["point", "asset"]
    return {
        f"{_HEDGES[side]} ({side} case)": rows.drop(columns=unwanted).fillna({"asset": ""})
        for side, rows in _by_side(result, "hedge").items()
    }


def plots(result: Result) -> list[Chart]:
    if "scenarios" not in result.tables:
        return []
    return [*([_hedges(result)] if "payoff" in result.tables else []), _laws(result), _fit(result)]


def _by_side(result: Result, name: str) -> dict[str, pd.DataFrame]:
    if name not in result.tables:
        return {}
    return {result.points[point].side: rows for point, rows in result.tables[name].groupby("point")}


def _hedges(result: Result) -> Chart:
    curves = _by_side(result, "payoff")
    first = next(iter(curves.values()))
    hedge = result.tables["hedge"]
    strikes = hedge["strike"][hedge["instrument"].isin(["call", "put"])]
    room = 0.2 * (strikes.max() - strikes.min()) or 0.02 * strikes.max()
    near = first["price"].between(strikes.min() - room, strikes.max() + room).to_numpy()
    panels = []
    for title, shown in (("at all prices", np.ones_like(near)), ("around the hedges' strikes", near)):
        marks = [Line(first["price"][shown], first["payoff"][shown], width=2.4, label="payoff")]
        for side, rows in curves.items():
            name = f"{side}: hedge"
            marks.append(
                Line(rows["price"][shown], rows["hedge"][shown], dash="dashed", colour=COLOURS[side], label=name)
            )
        if shown.any():
            panels.append(Panel(marks, Axis("price at expiry"), title=title))
    return Chart("hedges", "The payoff and its static hedges", panels, shows_data=True, common_scales=False)


def _laws(result: Result) -> Chart:
    names = list(result.details["forward"])
    marks: list[Mark] = []
    for side, rows in _by_side(result, "scenarios").items():
        shown = rows[rows["weight"] > 1e-6]
        weights = shown["weight"].to_numpy()
        prices = shown.iloc[:, 2:].to_numpy()
        if len(names) == 1:
            levels = np.r_[0, np.cumsum(weights)]
            marks.append(Line(np.r_[prices[0], prices[:, 0]], levels, steps=True, colour=COLOURS[side], label=side))
            continue
        sizes = np.sqrt(8 + 1600 * weights).round()
        for size in np.unique(sizes):
            own = prices[sizes == size]
            marks.append(Dots(own[:, 0], own[:, 1], size=size, opacity=0.5, colour=COLOURS[side]))
        marks.append(Dots([], [], colour=COLOURS[side], label=side))
    panel = Panel(marks, Axis(names[0]), Axis(names[1] if len(names) > 1 else "cumulative probability"))
    return Chart("laws", "The extreme laws of the prices at expiry", [panel], shows_data=True)


def _fit(result: Result) -> Chart:
    names = list(result.details["forward"])[:MOST_PANELS]
    within = Axis("0 is the bid, 1 the ask", limits=(-0.1, 1.1))
    panels = []
    for name in names:
        marks = []
        for side, rows in _by_side(result, "quotes").items():
            for kind, own in rows[(rows["asset"].astype(str) == name) & (rows["ask"] > rows["bid"])].groupby("kind"):
                place = (own["model"] - own["bid"]) / (own["ask"] - own["bid"])
                shape: Shape = "circle" if kind == "call" else "cross"
                marks.append(
                    Dots(own["strike"], place, shape=shape, size=5, colour=COLOURS[side], label=f"{side}: {kind}s")
                )
        panels.append(Panel(marks, Axis("strike"), within, name if len(names) > 1 else ""))
    title = "Where each extreme law prices the options within their spreads"
    return Chart("quotes", title, panels, shows_data=True, common_scales=False)


def explain(result: Result) -> Explanation:
    payoff = result.title.removeprefix("No-arbitrage price of ").rpartition(": worst is")[0] or "the payoff"
    question = (
        f"Which prices of {payoff} do the quoted options allow? Every law of the prices at expiry counts, if it has "
        "the forward as its mean and prices each option between its bid and ask. No model is assumed."
    )
    hedges = Section(
        "The hedges that prove the range",
        "A static portfolio that always pays at least the payoff caps its price, and one that never pays more is a "
        "floor. These positions drive the result.",
        ["hedges"],
        summary_tables(result),
    )
    laws = Section("The laws that reach the ends of the range", plots=["laws", "quotes"])
    return Explanation(question, [hedges, laws], inputs="these quotes", subject=_subject)


def _subject(point: Point) -> str:
    return f"the {'highest' if point.side == 'worst' else 'lowest'} price"
