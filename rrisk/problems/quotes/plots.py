"""Plots and tables of a quotes result: the payoff between its hedges, the extreme laws, and the fit to the quotes."""

import numpy as np
import pandas as pd

from rrisk.core.result import Result
from rrisk.report.figures import COLOURS, Plot, literal, new_figure

MOST_PANELS = 4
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
    figure, (whole, close) = new_figure(1, 2, (10, 4))
    curves = _by_side(result, "payoff")
    first = next(iter(curves.values()))
    strikes = result.tables["hedge"].query("instrument in ['call', 'put']")["strike"]
    room = 0.2 * (strikes.max() - strikes.min()) or 0.02 * strikes.max()
    near = first["price"].between(strikes.min() - room, strikes.max() + room).to_numpy()
    for axes, shown in ((whole, slice(None)), (close, near)):
        axes.plot(first["price"][shown], first["payoff"][shown], color="black", linewidth=2, label="payoff")
        for side, rows in curves.items():
            axes.plot(rows["price"][shown], rows["hedge"][shown], "--", color=COLOURS[side], label=f"{side}: hedge")
        axes.set_xlabel("price at expiry")
    close.set_title("around the hedges' strikes")
    whole.legend(frameon=False)
    return Plot("hedges", "The payoff and its static hedges", figure, shows_data=True)


def _laws(result: Result) -> Plot:
    figure, axes = new_figure()
    names = list(result.details["forward"])
    for side, rows in _by_side(result, "scenarios").items():
        shown = rows[rows["weight"] > 1e-6]
        weights = shown["weight"].to_numpy()
        prices = shown.iloc[:, 2:].to_numpy()
        style = {"color": COLOURS[side], "label": side}
        if len(names) == 1:
            axes.step(np.r_[prices[0], prices[:, 0]], np.r_[0, np.cumsum(weights)], where="post", **style)
        else:
            axes.scatter(prices[:, 0], prices[:, 1], s=4 + 900 * weights, alpha=0.5, linewidths=0, **style)
    axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]) if len(names) > 1 else "cumulative probability")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return Plot("laws", "The extreme laws of the prices at expiry", figure, shows_data=True)


def _fit(result: Result) -> Plot:
    names = list(result.details["forward"])[:MOST_PANELS]
    figure, grid = new_figure(len(names), 1, (7.5, 1.2 + 2.4 * len(names)), squeeze=False)
    for axes, name in zip(grid.flat, names, strict=True):
        for side, rows in _by_side(result, "quotes").items():
            for kind, own in rows[(rows["asset"].astype(str) == name) & (rows["ask"] > rows["bid"])].groupby("kind"):
                place = (own["model"] - own["bid"]) / (own["ask"] - own["bid"])
                marker = "^" if kind == "call" else "v"
                axes.plot(own["strike"], place, marker, color=COLOURS[side], markersize=3, label=f"{side}: {kind}s")
        axes.set(xlabel="strike", ylabel=literal(name), ylim=(-0.1, 1.1), yticks=[0, 1], yticklabels=["bid", "ask"])
    if (found := grid.flat[0].get_legend_handles_labels())[0]:
        figure.legend(*found, loc="outside lower center", ncols=4, frameon=False)
    return Plot("quotes", "Where each extreme law prices the options within their spreads", figure, shows_data=True)
