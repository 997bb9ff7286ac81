"""Quotes that no law can meet, named by the trades that would profit from them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.quotes.market import TOLERANCE, Book, run

ROUNDING = 1e-9  # of the forward; spreads that need no more widening than this count as free of arbitrage
MOST_LISTED = 5


def without_arbitrage(book: Book, named: bool) -> Book:
    """The book, with the slack that its rounding needs; or an error that names the offending quotes."""
    widening, trades = _least_widening(book)
    if widening <= ROUNDING:
        book.slack = 2 * widening
        return book
    lines: list[str] = []
    rest = book
    while widening > ROUNDING and len(lines) < MOST_LISTED:
        legs = rest.offers.assign(amount=trades / trades.max())[trades > 1e-9]
        lines.append(f"  - {_described(legs, widening * trades.sum() / trades.max(), book)}")
        rest = Book(book.name, rest.quotes.drop(legs.index.unique()), book.forward, book.discount)
        widening, trades = _least_widening(rest) if (rest.quotes["strike"] > 0).any() else (0.0, trades)
    lines += ["  - and more, among the other quotes."] * int(widening > ROUNDING)
    raise InputError(
        f"The quotes{f' on {book.name}' * named} admit arbitrage at forward {book.forward:.10g} and discount "
        f"{book.discount:.10g}, so no model fits them. With cash and forwards, these trades win for sure:\n"
        + "\n".join([*lines, _remedy(book)])
    )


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


def _constraints(book: Book) -> tuple[sparse.csr_array, Array]:
    """On the call prices and one widening: the offers, then that no mass is negative."""
    offers, limits = book.limits()
    matrix = sparse.block_array([[offers, -np.ones((len(limits), 1))], [-book.differences(), None]], format="csr")
    return matrix, np.r_[limits, np.arange(book.size) == 0]


def _least_widening(book: Book) -> tuple[float, Array]:
    """By how much all spreads must widen to fit a law. The dual is one arbitrage, with no needless leg."""
    matrix, limits = _constraints(book)
    calls = len(book.knots)
    bounds = [(1, 1), *[(None, None)] * (calls - 1), (0, None)]
    found = run(np.r_[np.zeros(calls), 1.0], A_ub=matrix, b_ub=limits, bounds=bounds)
    return float(found.fun), -found.ineqlin.marginals[: len(book.offers)]


def _described(legs: pd.DataFrame, profit: float, book: Book) -> str:
    trades = [
        f"{'buy' if leg.way > 0 else 'sell'} {leg.amount:.4g} {leg.kind} {leg.strike:.10g} at {leg.price:.10g}"
        for leg in legs.sort_values("strike").itertuples()
    ]
    return f"{', '.join(trades)}: gains {profit * book.forward * book.discount:.4g}"


def _remedy(book: Book) -> str:
    matrix, limits = _constraints(book)
    calls = len(book.knots)
    bounds = [(0, 1e6), *[(None, None)] * (calls - 1), (0, TOLERANCE)]
    try:
        low, high = (
            book.forward * run(way * np.eye(1, calls + 1)[0], A_ub=matrix, b_ub=limits, bounds=bounds).x[0]
            for way in (1, -1)
        )
    except InputError:
        return (
            "No other forward helps. Check the discount, then correct or drop these quotes. Mid prices, stale quotes "
            "and American options often fail in this way."
        )
    fitting = f"from {low:.7g} to {high:.7g}" if high < 1e5 * book.forward else f"of {low:.7g} or more"
    return f"They would fit a forward {fitting}. Check the forward and the discount, or drop these quotes."
