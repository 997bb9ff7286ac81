"""The dual side: a static portfolio that pays at least the payoff, and what it costs at the quoted prices.

The program's dual gives only the options and forwards. The cash is set afresh from the worst shortfall, so the cost is
a bound whatever the program's tolerance was, and wherever it stopped.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.problems.quotes.market import FAR, Market, Optimum


@dataclass(frozen=True)
class Hedge:
    """How much of each book's offers is taken, the forwards held on each asset, and the cash due at expiry."""

    market: Market
    trades: list[Array]
    forwards: Array
    cash: float = 0.0

    @classmethod
    def of(cls, market: Market, optimum: Optimum, unit: float) -> Hedge:
        """From the dual of a program whose values were divided by `unit`. It still lacks its cash."""
        trades = [
            np.where(amounts * book.forward > 1e-11, amounts * unit, 0.0)
            for amounts, book in zip(optimum.trades, market.books, strict=True)
        ]
        return cls(market, trades, optimum.forwards * unit)

    def leg(self, asset: int, prices: Array) -> Array:
        """What the options and forwards on one asset pay at these prices."""
        book = self.market.books[asset]
        taken = self.trades[asset] > 0
        at_knots = option_payoffs(book.offers[taken], book.knots) @ (self.trades[asset] * book.offers["way"])[taken]
        at_knots = at_knots + self.forwards[asset] * (book.knots - book.forward)
        return np.interp(prices, book.knots, at_knots) + self._far_slopes()[asset] * (prices - book.knots[-1]).clip(0)

    def pays(self, points: Array) -> Array:
        return self.cash + sum(
            (self.leg(asset, prices) for asset, prices in enumerate(points.T)), np.zeros(len(points))
        )

    def cost(self) -> float:
        return float(self.table(1)["cost"].sum())

    def steep_enough(self, rays: Array, slopes: Array) -> Hedge:
        """With the few more forwards that rounding in the program may have left it short of."""
        shortfall = ((slopes - rays @ self._far_slopes()) / (rays / self.market.forwards).sum(1)).max(initial=0.0)
        return replace(self, forwards=self.forwards + shortfall / self.market.forwards)

    def covering(self, points: Array, values: Array) -> Hedge:
        """With the least cash that lifts it to the values at all of the points.

        Far out, a few more forwards do that for less: cash would have to make up for the rounding of huge values.
        """
        moneyness = points / self.market.forwards
        far = moneyness.max(1) > FAR
        hedge = self._lifted(points[~far], values[~far])
        if not far.any():
            return hedge
        shortfalls = values[far] - hedge.pays(points[far]) + 1e-14 * np.abs(np.nan_to_num(values[far], neginf=0))
        more = (shortfalls / (moneyness[far] - 1).sum(1)).max(initial=0.0)
        return replace(hedge, forwards=hedge.forwards + more / self.market.forwards)._lifted(points, values)

    def _lifted(self, points: Array, values: Array) -> Hedge:
        return replace(self, cash=self.cash + float((values - self.pays(points)).max()))

    def table(self, sign: int) -> pd.DataFrame:
        """The positions. With a sign of -1 they are turned round, into a portfolio that the payoff dominates."""
        rows = [("", "cash", np.nan, self.cash, self.market.books[0].discount)]
        for book, amounts, forwards in zip(self.market.books, self.trades, self.forwards, strict=True):
            rows += [(book.name, "forward", book.forward, forwards, 0.0)] * bool(forwards)
            taken = book.offers.assign(amount=amounts)[amounts > 0].sort_values(["strike", "kind"])
            rows += [(book.name, leg.kind, leg.strike, leg.way * leg.amount, leg.price) for leg in taken.itertuples()]
        table = pd.DataFrame(rows, columns=["asset", "instrument", "strike", "quantity", "price"])
        sizes = table["quantity"].abs() * table["strike"].clip(lower=self.market.forwards.min()).fillna(1.0)
        counts = sizes > 1e-14 * sizes.sum()  # A smaller position is rounding.
        table = table.assign(quantity=sign * table["quantity"].where(counts, 0.0) + 0.0)[counts | (table.index == 0)]
        return table.assign(cost=table["quantity"] * table["price"] + 0.0)

    def _far_slopes(self) -> Array:
        calls = [
            amounts @ (book.offers["way"] * (book.offers["kind"] == "call"))
            for amounts, book in zip(self.trades, self.market.books, strict=True)
        ]
        return self.forwards + np.array(calls)


def option_payoffs(options: pd.DataFrame, prices: Array) -> Array:
    """A row for each price, and a column for each option."""
    return (np.where(options["kind"] == "call", 1, -1) * (prices[:, None] - options["strike"].to_numpy())).clip(0)
