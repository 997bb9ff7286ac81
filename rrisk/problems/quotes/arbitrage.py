"""Quotes that no law can meet, named by the trades that would profit from them, and their least repair."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.quotes.market import TOLERANCE, Book, run
from rrisk.tables.keys import KeysNeeded

ROUNDING = 1e-9  # of the forward; spreads that need no more widening than this count as free of arbitrage
MOST_LISTED = 5
MOST_STALE = 1 / 3  # of the quotes
_REWEIGHTINGS = 4
_UNLIMITED = 1e6
_REPAIR = "To leave out a few stale quotes, and have each named, give problem.repair=true (in Python, repair=True)."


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
    offers, limits = book.limits()
    owners = book.quotes.index.get_indexer(book.offers.index)
    shape = (len(limits), len(book.quotes))
    relief = sparse.csr_array((-np.ones(len(limits)), (np.arange(len(limits)), owners)), shape=shape)
    calls = len(book.knots)
    program = {
        "A_ub": sparse.block_array([[offers, relief], [-book.differences(), None]], format="csr"),
        "b_ub": np.r_[limits, np.arange(book.size) == 0],
        "bounds": [(1, 1), *[(None, None)] * (calls - 1), *[(0, None)] * len(book.quotes)],
    }
    costs = np.ones(len(book.quotes))
    for _ in range(_REWEIGHTINGS):
        widenings = run(np.r_[np.zeros(calls), costs], **program).x[calls:].clip(0)
        costs = 1 / (1 + widenings / np.median(widenings[widenings > TOLERANCE]))
    order = np.argsort(widenings, kind="stable")
    stale = book.quotes.index[order[widenings[order] > TOLERANCE]]
    _require_few(book, len(stale) / 2)  # Spares the search below, which seldom puts back as many as half.
    for label in stale:
        if _least_widening(book.without(stale.drop(label)))[0] <= ROUNDING:
            stale = stale.drop(label)
    _require_few(book, len(stale))
    return stale.sort_values()


def fitting_forwards(book: Book) -> tuple[float, float] | None:
    """The least and the greatest forward at which the quotes admit no arbitrage, at the book's discount factor."""
    ends = _fitting(book, 0, (1, 1))
    return None if ends is None else (book.forward * ends[0], book.forward * ends[1])


def fitting_discounts(book: Book) -> tuple[float, float] | None:
    """The least and the greatest discount factor at which some forward leaves no arbitrage."""
    ends = _fitting(book, len(book.knots), (0, _UNLIMITED))
    return None if ends is None else (book.discount * ends[0], book.discount * ends[1])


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


def _least_widening(book: Book) -> tuple[float, Array]:
    """By how much all spreads must widen to fit a law. The dual is one arbitrage, with no needless leg."""
    if len(book.knots) == 1 or book.offers.empty:
        return 0.0, np.zeros(len(book.offers))
    offers, limits = book.limits()
    calls = len(book.knots)
    found = run(
        np.r_[np.zeros(calls), 1.0],
        A_ub=sparse.block_array([[offers, -np.ones((len(limits), 1))], [-book.differences(), None]], format="csr"),
        b_ub=np.r_[limits, np.arange(book.size) == 0],
        bounds=[(1, 1), *[(None, None)] * (calls - 1), (0, None)],
    )
    return float(found.fun), -found.ineqlin.marginals[: len(book.offers)]


def _fitting(book: Book, variable: int, discounts: tuple[float, float]) -> tuple[float, float] | None:
    """The range of one variable among the call prices at the knots and the discount factor, relative to the book's.

    The call struck at zero is the discounted forward.
    """
    if len(book.knots) == 1:
        return None
    offers, limits = book.limits()
    strikes_due = (
        book.offers["way"] * (book.offers["kind"] == "put") * book.offers["strike"]
    ).to_numpy() / book.forward
    total_mass = -np.eye(book.size, 1)
    calls = len(book.knots)
    program = {
        "A_ub": sparse.block_array([[offers, strikes_due[:, None]], [-book.differences(), total_mass]], format="csr"),
        "b_ub": np.r_[limits + strikes_due + TOLERANCE, np.zeros(book.size)],
        "bounds": [(0, _UNLIMITED), *[(None, None)] * (calls - 1), discounts],
    }
    try:
        low, high = (run(way * np.eye(1, calls + 1, variable)[0], **program).x[variable] for way in (1, -1))
    except InputError:
        return None
    return float(low), float(high)


def _require_few(book: Book, stale: float) -> None:
    if stale > max(MOST_STALE * len(book.quotes), 1):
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
    if (ends := fitting_forwards(book)) is not None:
        low, high = ends
        fitting = f"from {low:.7g} to {high:.7g}" if high < 1e5 * book.forward else f"of {low:.7g} or more"
        return f"They would fit a forward {fitting}. Check the forward and the discount."
    if (ends := fitting_discounts(book)) is not None and ends[1] < 2:
        return (
            f"They would fit a discount factor from {ends[0]:.7g} to {ends[1]:.7g}. Give problem.discount, or leave "
            "out problem.forward to have both inferred."
        )
    return "No other forward helps. Mid prices, stale quotes and American options often fail in this way."
