"""The terms of a chain: its forwards, its discount factor, and the unit of its premiums.

Put-call parity gives the first two: call - put = discount x (forward - strike). Premiums quoted in units of the
underlying, as on crypto exchanges, must never pass for cash.
"""

import re
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.problems.quotes.market import Book, fitting, minimise
from rrisk.tables.chains import Chain
from rrisk.tables.keys import KeysNeeded

_PLAUSIBLE_DISCOUNTS = (0.2, 1.2)
_COIN_ROOTS = re.compile(r"(BTC|ETH|XBT)(-USD)?")
_GIVE = "Give the forward price for the options' expiry, as in problem.forward=1962.9"


class Terms(NamedTuple):
    """Each asset's forward, the discount factor, and what to tell the user of them."""

    forwards: tuple[float, ...]
    discount: float
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def implied_terms(chain: Chain, discount: float | None) -> Terms:
    """The line through the mid prices with the least absolute error, in spreads, which a stale quote does not tilt.

    Where the other quotes rule that line out but allow another, the middle of what they allow is taken.
    """
    pairs = _pairs(chain.quotes)
    _require_pairs(chain, pairs)
    span = float(pairs.groupby("asset")["strike"].agg(np.ptp).max())
    warnings = []
    if discount is None and not span:
        discount = 1.0
        warnings.append("One strike cannot show the discount factor, so it was left at 1. Give problem.discount.")
    values, found = _fitted_line(pairs, chain.assets, discount)
    if (discount is None and not _PLAUSIBLE_DISCOUNTS[0] <= found <= _PLAUSIBLE_DISCOUNTS[1]) or values.min() <= 0:
        raise InputError(
            f"Put-call parity gives no sensible forward: the discount factor would be {found:.4g}. Check that the "
            f"premiums and the strikes are in one unit (problem.premiums). {_GIVE}."
        )
    quotes = dict(list(chain.quotes.groupby("asset")))
    books = [Book(name, quotes[name], value / found, found) for name, value in zip(chain.assets, values, strict=True)]
    if discount is None:
        ranges = [ends for book in books if (ends := fitting(book, "discount"))]
        if ranges:
            found = _within(found, max(low for low, _ in ranges), min(high for _, high in ranges))
        if found > 1.02 or pairs["spread"].median() > 0.05 * span:
            warnings.append(
                f"The quotes fix the discount factor poorly, at {found:.4g}. Give problem.forward and problem.discount."
            )
    forwards = []
    said = []
    for book in books:
        ends = fitting(Book(book.name, book.quotes, book.forward, found), "forward")
        forwards.append(_rounded(_within(book.forward, *ends) if ends else book.forward))
        allowed = f" (the spreads allow {ends[0]:.7g} to {ends[1]:.7g})" if ends else ""
        said.append(f"{forwards[-1]:.7g}{f' for {book.name}' * (len(books) > 1)}{allowed}")
    source = "" if discount is None else ", which was not inferred"
    note = (
        f"No forward was given. Put-call parity at {len(pairs):,} strike{'s' * (len(pairs) > 1)} implies a forward of "
        f"{', '.join(said)}, with a discount factor of {found:.7g}{source}. The bounds take these as exact."
    )
    return Terms(tuple(forwards), _rounded(found), (note,), tuple(warnings))


def implied_by_units(chain: Chain, discount: float) -> Terms:
    """For premiums in units of the underlying, parity is call - put = 1 - strike / forward, with no discount in it."""
    pairs = _pairs(chain.quotes)
    pairs = pairs[pairs["difference"] < 1]
    stated = {name: price for name, price in chain.underlying_prices.items() if price > 0}
    _require_pairs(chain, pairs, stated)
    by_parity = (pairs["strike"] / (1 - pairs["difference"])).groupby(pairs["asset"]).median()
    forwards = []
    notes = []
    for name in chain.assets:
        forward = float(by_parity[name]) if name in by_parity else stated[name]
        quotes = chain.quotes[chain.quotes["asset"] == name]
        if name in by_parity:
            # Seen from the underlying, a unit of cash is the asset: calls and puts swap, and strikes invert.
            quotes = quotes[quotes["strike"] > 0]
            mirrored = quotes.assign(
                kind=quotes["kind"].map({"call": "put", "put": "call"}),
                strike=1 / quotes["strike"],
                bid=quotes["bid"] / quotes["strike"],
                ask=quotes["ask"] / quotes["strike"],
            )
            if ends := fitting(Book(name, mirrored, 1 / forward, 1.0), "forward"):
                forward = 1 / _within(1 / forward, *ends)
        forwards.append(_rounded(forward))
        source = "Put-call parity implies" if name in by_parity else "The table's underlying price stands for"
        notes.append(
            f"No forward was given. {source} a forward of {forward:.7g}{f' for {name}' * (len(chain.assets) > 1)}."
        )
    return Terms(tuple(forwards), discount, tuple(notes))


def _pairs(quotes: pd.DataFrame) -> pd.DataFrame:
    """The strikes at which a call and a put both have an ask, with the middle and the width of call - put."""
    # An ask far above all bids and strikes is a placeholder.
    asked = quotes[quotes["ask"].between(quotes["bid"], 10 * quotes[["bid", "strike"]].max(axis=None))]
    calls, puts = (asked[asked["kind"] == kind] for kind in ("call", "put"))
    pairs = calls.merge(puts, on=["asset", "strike"], suffixes=("_call", "_put"))
    # A bid of zero puts the middle of a spread too high, so such strikes count only for want of others.
    two_sided = (pairs["bid_call"] > 0) & (pairs["bid_put"] > 0)
    pairs = pairs[two_sided | (two_sided.groupby(pairs["asset"]).transform("sum") < 2)]
    low = pairs["bid_call"] - pairs["ask_put"]
    high = pairs["ask_call"] - pairs["bid_put"]
    return pairs[["asset", "strike"]].assign(difference=(low + high) / 2, spread=high - low)


def _require_pairs(chain: Chain, pairs: pd.DataFrame, excused: Container[str] = ()) -> None:
    for name in chain.assets:
        if name not in excused and name not in pairs["asset"].to_numpy():
            raise InputError(
                f"{_GIVE}. Put-call parity cannot supply it, since no strike{f' of {name}' * (len(chain.assets) > 1)} "
                "has both a call and a put."
            )


def _fitted_line(pairs: pd.DataFrame, assets: Sequence[str], discount: float | None) -> tuple[Array, float]:
    """Each asset's discounted forward, and the discount factor."""
    unit = pairs.groupby("asset")["strike"].transform("max").replace(0, 1).to_numpy()
    spreads = pairs["spread"].to_numpy() / unit
    weights = 1 / (spreads + (np.median(spreads) / 10 or 1e-6))
    belongs = pairs["asset"].to_numpy()[:, None] == np.array(assets, dtype=object)
    line = np.column_stack([belongs, -pairs["strike"] / unit])
    errors = sparse.eye_array(len(pairs))
    found = minimise(
        np.r_[np.zeros(line.shape[1]), np.tile(weights / weights.max(), 2)],
        A_eq=sparse.hstack([line, errors, -errors]),
        b_eq=pairs["difference"] / unit,
        bounds=[*[(None, None)] * len(assets), (discount, discount), *[(0, None)] * (2 * len(pairs))],
    ).x
    return found[: len(assets)] * unit[belongs.argmax(0)], float(found[len(assets)])


def _within(estimate: float, low: float, high: float) -> float:
    """The estimate, unless only other values fit."""
    return estimate if low > high or low <= estimate * (1 + 1e-9) <= high * (1 + 2e-9) else (low + high) / 2


def _rounded(value: float) -> float:
    return float(f"{value:.12g}")


def doubts_about_cash(chain: Chain, forwards: Sequence[float] | None) -> Iterator[str]:
    """Warn where the premiums may be in units of the underlying, and refuse where they surely are."""
    for name, quotes in chain.quotes.groupby("asset", sort=False):
        given = None if forwards is None else forwards[chain.assets.index(name)]
        forward = given or chain.underlying_prices.get(str(name)) or float(quotes["strike"].median())
        if not _fit_the_underlying(quotes, forward):
            continue
        said = (
            f"The premiums{f' on {name}' * (len(chain.assets) > 1)} look like units of the underlying, not cash: the "
            f"highest bid is {quotes['bid'].max():g}, beside strikes near {forward:g}. To convert them, give "
            "problem.premiums=underlying; if they are cash, problem.premiums=cash (in Python, premiums=)."
        )
        roots = np.atleast_1d(chain.origin.mapping.get("root", []))
        is_coin = any(_COIN_ROOTS.fullmatch(str(label).upper()) for label in (*roots, name))
        straddles = quotes["strike"].min() <= 1.03 * forward and quotes["strike"].max() >= 0.97 * forward
        if forward >= 500 and (is_coin or straddles):
            raise KeysNeeded(said, {"problem.premiums": "underlying"})
        yield said


def _fit_the_underlying(quotes: pd.DataFrame, forward: float) -> bool:
    """Whether the premiums are at most about 1, and change with the strike as slowly as such premiums must."""
    ceiling = (quotes["strike"] / forward).clip(lower=1)
    if forward < 10 or (quotes["bid"] > 1.01 * ceiling).any() or not quotes["bid"].any():
        return False
    slopes = []
    for _, own in quotes.sort_values("strike").groupby("kind"):
        strikes, bids, asks = own[["strike", "bid", "ask"]].to_numpy().T
        slopes += (np.maximum(bids[1:] - asks[:-1], bids[:-1] - asks[1:]) / np.diff(strikes)).tolist()
    if not slopes:
        return forward >= 500
    # The second largest, since one may be stale.
    return bool(sorted(slopes)[-2 if len(slopes) > 5 else -1] * forward <= 1.5)
