"""Time and peak memory of the quote bounds, at the size of a real chain and at ten times that.

python -m experiments.quotes.scaling
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

import rrisk
from experiments.measure import cpu_timed, in_fresh_process, show
from rrisk.functions import payoffs

CASES = [
    ("BullSpread", 1, 200, "both"),
    ("BullSpread", 1, 2000, "both"),
    ("BasketCall", 2, 200, "both"),
    ("BasketCall", 2, 2000, "worst"),
    ("BasketCall", 3, 60, "both"),
    ("MaxCall", 20, 50, "worst"),
]


def black_scholes_chain(strikes, volatility, half_spread, forward=1.0):
    strikes = np.asarray(strikes, dtype=float)
    z = np.log(forward / strikes) / volatility + volatility / 2
    calls = forward * norm.cdf(z) - strikes * norm.cdf(z - volatility)
    chain = {"strike": strikes}
    for kind, prices in (("call", calls), ("put", calls - forward + strikes)):
        chain |= {f"{kind}_bid": (prices - half_spread).clip(0), f"{kind}_ask": prices + half_spread}
    return pd.DataFrame(chain)


def run(payoff, assets, strikes, side):
    chain = pd.concat(
        black_scholes_chain(np.linspace(0.5, 1.8, strikes), volatility, 5e-4).assign(asset=f"A{index}")
        for index, volatility in enumerate(np.linspace(0.2, 0.3, assets))
    )
    function, forward = getattr(payoffs, payoff)(), [1.0] * assets
    result, seconds = cpu_timed(lambda: rrisk.solve(rrisk.Quotes(function, chain, forward=forward, side=side)))
    gap = max(point.upper - point.lower for point in result.points)
    return {"status": result.status, "gap": f"{gap:.0e}", "CPU s": round(seconds, 2)}


def main():
    rows = []
    for case in CASES:
        figures, gigabytes = in_fresh_process(run, *case)
        rows.append(
            dict(zip(("payoff", "assets", "strikes", "side"), case, strict=True), **figures, GB=round(gigabytes, 2))
        )
    show("Calls and puts at each strike of each asset; the gap is between the hedge's cost and the law's price", rows)


if __name__ == "__main__":
    main()
