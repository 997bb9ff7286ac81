"""Premiums quoted in units of the underlying, as on crypto exchanges, must never pass for cash."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rrisk.problems.quotes.reading.chains import Chain
from rrisk.tables.keys import KeysNeeded

UNITS = ("cash", "underlying")
_COIN_ROOTS = re.compile(r"(BTC|ETH|XBT)(-USD)?")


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
