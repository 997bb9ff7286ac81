"""The quotes as constraints of a linear program, and the arbitrage that makes one infeasible.

Options see a law only through each asset's masses at zero and at the strikes, where a point in between counts for both
neighbours, and through its mean excess over the last strike. These are second differences of call prices, which keeps
the program sparse. Inside it, each asset's prices are in units of its forward.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, seconds_left
from rrisk.core.errors import InputError
from rrisk.optimise.highs import OutOfTimeError
from rrisk.tables.keys import KeysNeeded

TOLERANCE = 1e-10  # of the forward; the tightest that HiGHS takes
ROUNDING = 1e-9  # of the forward; spreads that need no more widening than this count as free of arbitrage
FAR = 1e3  # forwards; a point further out counts by the mean that it carries, since its mass is next to nothing
_REPAIR = "To leave out a few stale quotes, and have each named, give problem.repair=true (in Python, repair=True)."


class Book:
    """One asset's quotes. Each of the `offers` is a trade on offer: `way` is 1 to buy at `price`, and -1 to sell."""

    def __init__(self, name: str, quotes: pd.DataFrame, forward: float, discount: float) -> None:
        self.name = name
        self.quotes = quotes
        self.forward = forward
        self.discount = discount
        self.knots = np.unique(np.r_[0.0, quotes["strike"]])
        self.size = len(self.knots) + 1
        # An ask above all that the option can be worth, such as a placeholder, constrains nothing.
        ceiling = discount * quotes["strike"].where(quotes["kind"] == "put", forward)
        asks = quotes[quotes["ask"] <= 2 * ceiling]
        bids = quotes[quotes["bid"] > 0]
        self.offers = pd.concat([asks.assign(way=1.0, price=asks["ask"]), bids.assign(way=-1.0, price=bids["bid"])])
        self.slack = 0.0  # by which every spread is widened, to forgive rounding in the quotes

    @property
    def precision(self) -> float:
        """By how much a law may miss a price: 1e-8 of the forward, unless strikes and premiums are tiny beside that."""
        reach = max(np.abs(self.knots[1:] - self.forward).max(), 10 * self.quotes["bid"].max())
        return min(10 * ROUNDING * self.forward, 1e-6 * reach) + 1e-14 * self.forward

    def without(self, labels: pd.Index) -> Book:
        """The book less some of its quotes."""
        return Book(self.name, self.quotes.drop(labels), self.forward, self.discount)

    def limits(self) -> tuple[sparse.csr_array, Array]:
        """A matrix on the call prices at the knots, and what it must not exceed. A put is call - forward + strike."""
        way, strike, price = (self.offers[name].to_numpy() for name in ("way", "strike", "price"))
        put = (self.offers["kind"] == "put").to_numpy()
        rows = np.arange(len(way))
        places = (np.r_[rows, rows], np.r_[np.searchsorted(self.knots, strike), 0 * rows])
        matrix = sparse.csr_array((np.r_[way, -way * put], places), shape=(len(way), len(self.knots)))
        limits = way * (price / self.discount - put * strike) / self.forward
        return matrix, limits.clip(-FAR, FAR) + self.slack

    def differences(self) -> sparse.sparray:
        """From call prices to the masses (that at zero less one) and the excess."""
        size = len(self.knots)
        widths = np.diff(self.knots) / self.forward
        steps = sparse.csr_array(sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size))
        return sparse.vstack([-steps.T @ (steps / widths[:, None]), sparse.eye_array(1, size, k=size - 1)])

    def fit(self, costs: Array, relief: Any, bounds: Sequence[tuple[float, float | None]]) -> OptimizeResult:
        """Minimise over the laws on this asset alone, with the terms and the spreads allowed to give way.

        `costs` and `bounds` are for the discounted forward as a share of the book's, the discount factor's relative
        change, and the columns of `relief`, each of which widens some of the offers. They come first in the answer.
        """
        offers, limits = self.limits()
        due = (self.offers["way"] * (self.offers["kind"] == "put") * self.offers["strike"]).to_numpy() / self.forward
        total = np.eye(self.size, 1)
        blocks = [[offers, due[:, None], -relief], [-self.differences(), -total, None]]
        calls = len(self.knots) - 1  # The call struck at zero is the discounted forward.
        order = np.r_[0, calls + 1 : calls + len(costs), 1 : calls + 1]
        return minimise(
            np.r_[costs, np.zeros(calls)],
            A_ub=sparse.block_array(blocks, format="csc")[:, order],
            b_ub=np.r_[limits, total[:, 0]],
            bounds=[*bounds, *[(None, None)] * calls],
        )

    def cells(self, prices: Array) -> np.ndarray:
        return np.searchsorted(self.knots, prices, side="right") - 1

    def of_points(self, prices: Array) -> sparse.csc_array:
        """A column for a unit of mass at each price."""
        cell = self.cells(prices)
        share = (prices - self.knots[cell]) / np.r_[np.diff(self.knots), self.forward][cell]
        entries = np.stack([np.where(cell < len(self.knots) - 1, 1 - share, 1.0), share], 1).ravel()
        rows = np.stack([cell, cell + 1], 1).ravel().astype(np.int32)
        starts = np.arange(0, len(rows) + 1, 2, dtype=np.int32)
        return sparse.csc_array((entries, rows, starts), shape=(self.size, len(prices)))

    def of_rays(self, lengths: Array) -> sparse.csc_array:
        """A column for a vanishing mass that carries so much of the mean off to infinity."""
        places = (np.full(len(lengths), self.size - 1), np.arange(len(lengths)))
        return sparse.csc_array((lengths / self.forward, places), shape=(self.size, len(lengths)))


@dataclass(frozen=True)
class Optimum:
    """The columns' `weights`, and the dual: each row's multiplier, and each book's trades and forwards."""

    weights: Array
    multipliers: Array
    trades: list[Array]
    forwards: Array


class Market:
    def __init__(self, books: Sequence[Book]) -> None:
        self.books = list(books)
        self.forwards = np.array([book.forward for book in books])
        matrices, limits = zip(*(book.limits() for book in books), strict=True)
        self._offers = sparse.block_diag(matrices)
        self._limits = np.concatenate(limits)
        self._differences = sparse.block_diag([book.differences() for book in books])
        self._means = sparse.block_diag([sparse.eye_array(1, len(book.knots)) for book in books])
        self._totals = np.concatenate([np.arange(book.size) == 0 for book in books])

    def columns(self, points: Array, rays: Array) -> sparse.csc_array:
        blocks = [[book.of_points(points[:, i]), book.of_rays(rays[:, i])] for i, book in enumerate(self.books)]
        return sparse.block_array(blocks, format="csc")

    def maximise(
        self,
        values: Array,
        columns: sparse.sparray,
        ties: sparse.sparray | None = None,
        fee: float = 0.0,
        may_stop: bool = False,
    ) -> Optimum:
        """The best weights >= 0 for the columns. `ties` are further rows on the weights, which must come to zero.

        Each option traded costs a further `fee`, in units of its forward. See `minimise` for `may_stop`.
        """
        size = len(values)
        calls = self._means.shape[1]
        ties = sparse.csr_array((0, size)) if ties is None else ties
        found = minimise(
            np.r_[-values, np.zeros(calls)],
            may_stop,
            A_ub=sparse.hstack([sparse.csr_array((len(self._limits), size)), self._offers]),
            b_ub=self._limits + fee,
            A_eq=sparse.block_array([[columns, -self._differences], [None, self._means], [ties, None]]),
            b_eq=np.r_[self._totals, np.ones(len(self.books)), np.zeros(ties.shape[0])],
            bounds=np.c_[np.r_[np.zeros(size), np.full(calls, -np.inf)], np.full(size + calls, np.inf)],
        )
        multipliers, means = np.split(-found.eqlin.marginals, [len(self._totals)])
        trades = np.split((-found.ineqlin.marginals).clip(0), np.cumsum([len(book.offers) for book in self.books])[:-1])
        trades = [amounts / book.forward for amounts, book in zip(trades, self.books, strict=True)]
        return Optimum(found.x[:size].clip(0), multipliers, trades, means[: len(self.books)] / self.forwards)


def minimise(costs: Array, may_stop: bool = False, **constraints: Any) -> OptimizeResult:
    """By HiGHS, whose presolve can lose the last digits and then call a tight program infeasible.

    Raises:
        OutOfTimeError: At the time limit, if the caller has an answer already and so `may_stop`.
    """
    tight = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
    for method, options in (("highs-ds", tight), ("highs-ipm", {})):
        limit = {"time_limit": seconds_left()} if may_stop else {}
        found = linprog(costs, method=method, options={"presolve": False, **options, **limit}, **constraints)
        if found.status == 0:
            return found
        if may_stop and out_of_time():
            raise OutOfTimeError
    raise InputError(
        f"The linear program of these quotes could not be solved: {found.message} Look for strikes that almost "
        "coincide or lie orders of magnitude from the forward, and leave them out."
    )


def without_arbitrage(book: Book, named: bool) -> Book:
    """The book, with the slack that its rounding needs; or an error that names the offending quotes."""
    widening, trades = _least_widening(book)
    if widening <= ROUNDING:
        book.slack = 2 * widening
        return book
    lines: list[str] = []
    rest = book
    while widening > ROUNDING and len(lines) < 5:
        legs = rest.offers.assign(amount=trades / trades.max())[trades > 1e-9]
        lines.append(f"  - {_described(legs, widening * trades.sum() / trades.max(), book)}")
        rest = rest.without(legs.index.unique())
        widening, trades = _least_widening(rest)
    if widening > ROUNDING:
        lines.append("  - and more, among the other quotes.")
    raise KeysNeeded(
        f"The quotes{f' on {book.name}' * named} admit arbitrage at forward {book.forward:.10g} and discount "
        f"{book.discount:.10g}, so no model fits them. With cash and forwards, these trades win for sure:\n"
        + "\n".join([*lines, _remedy(book), _REPAIR]),
        {"problem.repair": True},
    )


def stale_quotes(book: Book) -> pd.Index:
    """Few quotes without which there is no arbitrage, and none of which can be put back.

    The least total widening of the spreads touches few. Solving again, with each quote's widening the cheaper the more
    it had, gathers it on fewer still.
    """
    if _least_widening(book)[0] <= ROUNDING:
        return book.quotes.index[:0]
    relief = sparse.eye_array(len(book.quotes), format="csr")[book.quotes.index.get_indexer(book.offers.index)]
    costs = np.ones(len(book.quotes))
    for _ in range(4):
        found = book.fit(np.r_[0, 0, costs], relief, [(1, 1), (0, 0), *[(0, None)] * len(costs)])
        widenings = found.x[2 : 2 + len(costs)].clip(0)
        costs = 1 / (1 + widenings / np.median(widenings[widenings > TOLERANCE]))
    order = np.argsort(widenings, kind="stable")
    stale = book.quotes.index[order[widenings[order] > TOLERANCE]]
    _require_few(book, len(stale) / 2)  # Spares the search below, which seldom puts back as many as half.
    for label in stale:
        if out_of_time():
            break
        if _least_widening(book.without(stale.drop(label)))[0] <= ROUNDING:
            stale = stale.drop(label)
    _require_few(book, len(stale))
    return stale.sort_values()


def fitting(book: Book, term: str) -> tuple[float, float] | None:
    """The range of the "forward" that leaves no arbitrage; or that of the "discount" at which some forward does."""
    if len(book.knots) == 1:
        return None
    variable = int(term == "discount")
    bounds = [(0, 1e6), (-variable, variable * 1e6), (TOLERANCE, TOLERANCE)]
    try:
        fits = [book.fit(way * np.eye(3)[variable], np.ones((len(book.offers), 1)), bounds) for way in (1, -1)]
    except InputError:
        return None
    low, high = (getattr(book, term) * float(found.x[variable] + variable) for found in fits)
    return low, high


def _least_widening(book: Book) -> tuple[float, Array]:
    """By how much all spreads must widen to fit a law. The dual is one arbitrage, with no needless leg."""
    if len(book.knots) == 1 or book.offers.empty:
        return 0.0, np.zeros(len(book.offers))
    found = book.fit(np.eye(3)[2], np.ones((len(book.offers), 1)), [(1, 1), (0, 0), (0, None)])
    return float(found.fun), -found.ineqlin.marginals[: len(book.offers)]


def free_spreads(book: Book) -> list[str]:
    """A note if a call spread costs nothing. Only a limit of laws fits that, in which some mean escapes to infinity."""
    calls = book.offers[book.offers["kind"] == "call"]
    pairs = calls[calls["way"] > 0].merge(calls[calls["way"] < 0], on="price").query("strike_x < strike_y")
    return [
        f"{book.name}: the calls at {pair.strike_x:.10g} (ask) and {pair.strike_y:.10g} (bid) both cost "
        f"{pair.price:g}, so the spread between them is free. It wins nothing for sure and was kept, but every higher "
        "call is then worth that price too."
        for pair in pairs.head(1).itertuples()
    ]


def _require_few(book: Book, stale: float) -> None:
    if stale > max(len(book.quotes) / 3, 1):
        raise InputError(
            f"Ending the arbitrage would take more than a third of the {len(book.quotes):,} quotes on {book.name}, "
            f"which is more than a few stale ones. Check the forward ({book.forward:.10g}), the discount "
            f"({book.discount:.10g}) and the premiums' unit. {_remedy(book)}"
        )


def _described(legs: pd.DataFrame, profit: float, book: Book) -> str:
    trades = [
        f"{'buy' if leg.way > 0 else 'sell'} {leg.amount:.4g} {leg.kind} {leg.strike:.10g} at {leg.price:.10g}"
        for leg in legs.sort_values("strike").itertuples()
    ]
    return f"{', '.join(trades)}: gains {profit * book.forward * book.discount:.4g}"


def _remedy(book: Book) -> str:
    if (ends := fitting(book, "forward")) is not None:
        low, high = ends
        forwards = f"from {low:.7g} to {high:.7g}" if high < 1e5 * book.forward else f"of {low:.7g} or more"
        return f"They would fit a forward {forwards}. Check the forward and the discount."
    if (ends := fitting(book, "discount")) is not None and ends[1] < 2:
        return (
            f"They would fit a discount factor from {ends[0]:.7g} to {ends[1]:.7g}. Give problem.discount, or leave "
            "out problem.forward to have both inferred."
        )
    return "No other forward helps. Mid prices, stale quotes and American options often fail in this way."
