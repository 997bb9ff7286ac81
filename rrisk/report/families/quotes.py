"""A quotes result: the payoff between its hedges, the extreme laws, and how they price the quotes."""

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Explanation, Section
from rrisk.report.figures import COLOURS, Plot, finished, label, new_figure

_MOST_PANELS = 4
_HEDGES = {"worst": "Hedge that pays at least the payoff", "best": "Hedge that pays at most the payoff"}


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    unwanted = ["point"] if len(result.details["forward"]) > 1 else ["point", "asset"]
    return {
        f"{_HEDGES[side]} ({side} case)": rows.drop(columns=unwanted).fillna({"asset": ""})
        for side, rows in _by_side(result, "hedge").items()
    }


def plots(result: Result) -> list[Plot]:
    if "scenarios" not in result.tables:
        return []
    return [*([_hedges(result)] if "payoff" in result.tables else []), _laws(result), _fit(result)]


def _by_side(result: Result, name: str) -> dict[str, pd.DataFrame]:
    if name not in result.tables:
        return {}
    return {result.points[point].side: rows for point, rows in result.tables[name].groupby("point")}


def _hedges(result: Result) -> Plot:
    curves = _by_side(result, "payoff")
    first = next(iter(curves.values()))
    hedge = result.tables["hedge"]
    strikes = hedge["strike"][hedge["instrument"].isin(["call", "put"])]
    room = 0.2 * (strikes.max() - strikes.min()) or 0.02 * strikes.max()
    near = first["price"].between(strikes.min() - room, strikes.max() + room).to_numpy()
    panels = {"at all prices": np.ones_like(near)} | ({"around the hedges' strikes": near} if near.any() else {})
    figure, grid = new_figure(1, len(panels), (9, 3.8), squeeze=False)
    for axes, (title, within) in zip(grid.flat, panels.items(), strict=True):
        axes.plot(first["price"][within], first["payoff"][within], "k", lw=2, label="payoff")
        for side, rows in curves.items():
            axes.plot(rows["price"][within], rows["hedge"][within], "--", color=COLOURS[side], label=f"{side}: hedge")
        label(axes, "price at expiry", title=title)
    return finished("hedges", "The payoff and its static hedges", figure, shows_data=True)


def _laws(result: Result) -> Plot:
    names = list(result.details["forward"])
    figure, axes = new_figure()
    for side, rows in _by_side(result, "scenarios").items():
        atoms = rows[rows["weight"] > 1e-6]
        weights = atoms["weight"].to_numpy()
        prices = atoms.iloc[:, 2:].to_numpy()
        style = {"color": COLOURS[side], "label": side}
        if len(names) == 1:
            axes.step(np.r_[prices[0], prices[:, 0]], np.r_[0, np.cumsum(weights)], where="post", **style)
        else:
            axes.scatter(prices[:, 0], prices[:, 1], 5 + 900 * weights, alpha=0.5, lw=0, **style)
    label(axes, names[0], names[1] if len(names) > 1 else "cumulative probability")
    return finished("laws", "The extreme laws of the prices at expiry", figure, shows_data=True)


def _fit(result: Result) -> Plot:
    names = list(result.details["forward"])[:_MOST_PANELS]
    figure, grid = new_figure(1, len(names), (max(7.5, 2.6 * len(names)), 3.6), sharey=True, squeeze=False)
    for axes, name in zip(grid.flat, names, strict=True):
        for side, rows in _by_side(result, "quotes").items():
            for kind, own in rows[(rows["asset"].astype(str) == name) & (rows["ask"] > rows["bid"])].groupby("kind"):
                place = (own["model"] - own["bid"]) / (own["ask"] - own["bid"])
                shape = "o" if kind == "call" else "x"
                axes.plot(own["strike"], place, shape, markersize=4, color=COLOURS[side], label=f"{side}: {kind}s")
        label(axes, "strike", title=name if len(names) > 1 else "")
    grid[0, 0].set(ylabel="0 is the bid, 1 the ask", ylim=(-0.1, 1.1))
    return finished("quotes", "Where each extreme law prices the options within their spreads", figure, shows_data=True)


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
