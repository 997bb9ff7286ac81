"""Quotes: the range of a payoff's price over the laws that meet every bid and ask.

The attained side is the law in `scenarios.csv`. The dual side is the portfolio in `hedge.csv`: if it pays at least the
payoff at all prices, no such law prices the payoff above the portfolio's cost.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, CannotRecheck, Scale
from rrisk.verify.functions import function_of
from rrisk.verify.laws import mean
from rrisk.verify.run import Array, Run, StoredPoint

_OPTION = ["asset", "kind", "strike"]


class QuotedMarket:
    """The quotes in cash, with each asset's forward, the discount factor and the payoff."""

    def __init__(self, run: Run) -> None:
        audit = run.audit
        self.quotes, self.assets = inputs.option_chain(run)
        details = run.result["details"]
        self.forwards = np.array([details["forward"][asset] for asset in self.assets], dtype=float)
        self.discount = details["discount"]
        terms = f"the forwards {self.forwards.tolist()} and the discount factor {self.discount}"
        by_name = run.group("problem.forward")
        asked = [by_name[asset] for asset in self.assets] if by_name else run.settings["problem.forward"]
        if asked is None:
            audit.say(GIVEN, f"{terms}, which the run took from put-call parity")
        else:
            as_asked = (self.forwards == asked).all() and self.discount == run.settings["problem.discount"]
            audit.require(as_asked, f"{terms} are those that were given")
        self.quotes["forward"] = self.quotes["asset"].map(details["forward"])
        if run.settings.get("problem.premiums") == "underlying":
            self.quotes[["bid", "ask"]] *= self.discount * self.quotes[["forward"]].to_numpy()
        self.quotes = self.quotes.set_index(_OPTION)
        if run.settings.get("problem.repair") and "left_out" in run.result["tables"]:
            stale = run.table("left_out")[_OPTION].to_numpy().tolist()
            self.quotes = self.quotes.drop([tuple(option) for option in stale])
            audit.say(GIVEN, f"the repair that was asked for left out {stale}")
        # How far each price may plausibly go: as far as the strikes, or as a few times the dearest bid.
        strikes = self.quotes.index.get_level_values("strike")
        reaches = np.maximum(np.abs(strikes - self.quotes["forward"]), 10 * self.quotes["bid"])
        self.reaches = np.minimum(reaches.groupby("asset").max()[self.assets].to_numpy(), self.forwards)
        near = self.forwards + np.outer(np.linspace(-0.95, 0.95, 39), self.reaches)
        self.payoff = function_of(run, "payoff", near, np.full(len(near), 1 / len(near)))
        values = self.payoff.values(near)
        self.scale = self.payoff.scale(near, np.abs(values).mean(), self.discount * values.mean())


def check(run: Run) -> None:
    market = QuotedMarket(run)
    for point in run.each_point():
        known = (run, market, point)
        point.recheck(run.audit, market.scale, partial(_model_price, *known), partial(_hedge_cost, *known))


def _model_price(run: Run, market: QuotedMarket, point: StoredPoint) -> float:
    audit = run.audit
    table = run.table("scenarios", point)
    weights = table.iloc[:, 1].to_numpy(float)
    prices = table.iloc[:, 2:].to_numpy(float)
    is_law = (weights >= 0).all() and (prices >= 0).all() and Scale().agrees(weights.sum(), 1.0)
    audit.require(is_law, f"the model is a law on {len(weights):,} points, with no negative price")
    outside = []
    for name, column, forward, reach in zip(market.assets, prices.T, market.forwards, market.reaches, strict=True):
        allowed = Scale(forward, reach).allowed(0.0)
        audit.require(abs(mean(column, weights) - forward) <= allowed, "its means are the forwards")
        quotes = market.quotes.loc[name]
        model = market.discount * np.array([weights @ _pays(kind, strike, column) for kind, strike in quotes.index])
        outside += list(~(np.maximum(quotes["bid"] - model, model - quotes["ask"]) <= allowed))
    audit.require(not any(outside), f"it prices all {len(outside):,} options between bid and ask")
    return market.discount * mean(market.payoff.values(prices), weights)


def _hedge_cost(run: Run, market: QuotedMarket, point: StoredPoint) -> float:
    audit = run.audit
    table = run.table("hedge", point)
    cash = table.loc[table["instrument"] == "cash", "quantity"].sum()
    legs = table[table["instrument"] != "cash"]
    prices = np.array([_price(market, point.sign, position) for position in table.itertuples()])
    costs = table["quantity"].to_numpy(float) * prices
    at_quotes = Scale().agrees(table[["price", "cost"]].to_numpy(float), np.column_stack([prices, costs]))
    audit.require(at_quotes, f"the hedge's {len(table):,} positions are traded at the quoted bids and asks")
    cost = float(costs.sum())
    hedge = [AssetPositions(legs[legs["asset"] == asset]) for asset in market.assets]
    audit.require(
        _shortfall(market, point.sign, cash, hedge) <= market.scale.allowed(cost),
        f"it pays at {'least' if point.sign > 0 else 'most'} the payoff, at every price from 0 to infinity",
    )
    audit.equal("the value is that cost", point["value"], cost, market.scale)
    return cost


def _pays(kind: str, strike: float, prices: Array) -> Array:
    moved = prices - strike
    return {"call": np.maximum(moved, 0), "put": np.maximum(-moved, 0), "forward": moved}[kind]


def _price(market: QuotedMarket, sign: int, position: Any) -> float:
    if position.instrument == "cash":
        return market.discount
    if position.instrument == "forward":
        forward = market.forwards[market.assets.index(position.asset)]
        return 0.0 if math.isclose(position.strike, forward, rel_tol=1e-13) else math.nan
    quote = market.quotes.loc[position.asset, position.instrument, position.strike]
    return quote["ask"] if sign * position.quantity > 0 else quote["bid"]


class AssetPositions:
    """The positions on one asset. What they pay is linear between the `knots`, and has `far_slope` beyond them."""

    def __init__(self, positions: pd.DataFrame) -> None:
        self.positions = positions[["instrument", "strike", "quantity"]].to_numpy().tolist()
        self.knots = np.unique([0.0, *(strike for kind, strike, _ in self.positions if kind != "forward")])
        self.far_slope = sum(quantity for kind, _, quantity in self.positions if kind != "put")

    def pays(self, prices: Array) -> Array:
        return sum((quantity * _pays(kind, strike, prices) for kind, strike, quantity in self.positions), 0 * prices)


def _shortfall(market: QuotedMarket, sign: int, cash: float, hedge: list[AssetPositions]) -> float:
    """The least ε with sign x (payoff - hedge) <= ε (1 + Σ price / forward) at all prices. It moves a bound by about ε.

    Strikes and kinks cut the prices into cells. On each, the difference peaks at a corner or along a ray.
    """
    payoff = market.payoff
    knots = [leg.knots for leg in hedge]
    far_slopes = np.array([leg.far_slope for leg in hedge])
    rays = np.eye(len(hedge))
    if len(hedge) == 1 and payoff.profile is not None and (scale := payoff.profile.direction[0]):
        levels = np.union1d(knots[0] * scale, payoff.profile.knots)
        levels = levels[levels / scale >= 0]
        below, above = (payoff.profile.limit(levels, side) for side in ("left", "right")[:: int(np.sign(scale))])
        points = np.tile(levels / scale, 3)[:, None]
        at_points = payoff.values(levels[:, None] / scale)
        values = np.concatenate([np.where(levels == 0, at_points, below), at_points, above])
        growth = scale * payoff.profile.slopes[-1 if scale > 0 else 0]
    elif payoff.pieces is not None and sign > 0:
        # Each piece less the hedge is a sum over the assets, so it peaks where each term does.
        slopes = payoff.pieces[0]
        peaks = [
            leg.knots[(np.outer(own, leg.knots) - leg.pays(leg.knots)).argmax(1)]
            for leg, own in zip(hedge, slopes.T, strict=True)
        ]
        points = np.column_stack(peaks)
        values = payoff.values(points)
        growth = slopes.max(0)
    elif payoff.pieces is not None:
        slopes, intercepts = payoff.pieces
        points = np.concatenate(list(_corners(slopes, intercepts, knots)))
        values = payoff.values(points)
        rays = np.concatenate(list(_corners(slopes, 0 * intercepts, [np.array([0, f]) for f in market.forwards])))
        rays = rays[rays.any(1)]
        growth = (rays @ slopes.T).max(1)
    elif payoff.convex_in_prices and payoff.bounded and sign > 0:
        points = _grid(knots)
        values = payoff.values(points)
        growth = np.zeros(len(rays))
    else:
        raise CannotRecheck("the payoff has no declared shape, so no finite check covers all prices")
    paid = cash + sum(leg.pays(prices) for leg, prices in zip(hedge, points.T, strict=True))
    at_corners = sign * (values - paid) / (1 + points @ (1 / market.forwards))
    along_rays = sign * (growth - rays @ far_slopes) / (rays @ (1 / market.forwards))
    return float(np.append(at_corners, along_rays).max())


def _corners(slopes: Array, intercepts: Array, knots: Sequence[Array]) -> Iterator[Array]:
    """The points at which k + 1 pieces tie, and all but k prices lie on a knot."""
    yield _grid(knots)
    for size in range(1, min(len(slopes) - 1, len(knots)) + 1):
        for first, *others in combinations(range(len(slopes)), size + 1):
            apart = slopes[others] - slopes[first]
            for free in map(list, combinations(range(len(knots)), size)):
                if np.linalg.matrix_rank(apart[:, free]) == size:
                    points = _grid([np.zeros(1) if asset in free else own for asset, own in enumerate(knots)])
                    gaps = intercepts[first] - intercepts[others] - points @ apart.T
                    points[:, free] = np.linalg.solve(apart[:, free], gaps.T).T
                    yield points.clip(0)


def _grid(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
