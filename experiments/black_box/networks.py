"""What the network attains alone, as a share of the margin after polishing.

python -m experiments.black_box.networks ordinary [WORD]   On losses with jumps and kinks that no solver was made for.
python -m experiments.black_box.networks built-in [WORD]   On the built-in experiments.
"""

import sys

import numpy as np

from experiments.measure import problem_of, show, solved
from rrisk import Martingale, Shift
from rrisk.distributions.markets import Normal

SAMPLES = 4096
BUILT_IN = {
    "shift": ["one_city", "two_cities", "transfer", "parametric", "drift"],
    "martingale": [
        *("bull_spread", "bull_spread_coin_flip", "quadratic_variation", "basket_call"),
        *("max_call", "max_call_correlated", "min_put", "geometric_put"),
    ],
}


def knock_in_put(prices):
    worst = prices.amin(1)
    return (worst < 0.7) * (1 - worst)


def insolvency(x):
    bonds = 50 * (-0.06 * x[:, 2] - 0.04 * x[:, 3].abs()).exp()
    assets = 70 * (0.15 * x[:, 0]).exp() + 40 * (0.25 * x[:, 1]).exp() + bonds
    debts = 80 * (-0.08 * x[:, 2] + 0.05 * x[:, 4]).exp() + 30 * (0.3 * x[:, 5]).exp()
    return (assets < debts).to(x.dtype)


def credit_tranche(x):
    downgrades_and_defaults = ((x < -1) * 0.1 + (x < -2) * 0.5).to(x.dtype)
    return (downgrades_and_defaults @ x.new_tensor(np.linspace(1, 3, 10)) - 1.5).clamp(0, 3)


def double_trigger(x):
    claims = (0.6 * x[:, :4]).exp().sum(1)
    market = (0.2 * x[:, 4]).exp() * (1 + 0.1 * x[:, 5])
    return (claims > 7) * (market < 0.9) * (1 + 0.1 * (claims - 7).clamp(0, 5))


def net_of_layers(x):
    claims = (0.7 * x.clamp(-6, 4)).exp()
    return claims.sum(1) - ((claims - 2).clamp(0, 4).sum(1) - 1).clamp(0, 6)


def barrier_coupon(prices):
    return ((prices.amin(1) > 0.9) & (prices.mean(1) > 1.1)).to(prices.dtype)


def ordinary():
    problems = [
        Shift(knock_in_put, Normal(1, 0.12, dimension=5), radius=0.04, samples=SAMPLES),
        Shift(insolvency, Normal(dimension=6), radius=0.3, samples=SAMPLES),
        Shift(credit_tranche, Normal(dimension=10), radius=0.3, samples=SAMPLES),
        Shift(double_trigger, Normal(dimension=6), radius=0.3, samples=SAMPLES),
        Shift(net_of_layers, Normal(dimension=6), radius=0.3, samples=SAMPLES),
        Martingale(barrier_coupon, Normal(1, 0.15, dimension=4), order=2, h=1, radius=0.08, samples=SAMPLES),
    ]
    return {problem.payoff.function.__name__: problem for problem in problems}


def built_in():
    names = [f"{family}/{name}" for family, names in BUILT_IN.items() for name in names]
    return {name: problem_of(f"experiment={name}", f"problem.samples={SAMPLES}") for name in names}


def main(group="ordinary", word=""):
    rows = []
    for name, problem in {"ordinary": ordinary, "built-in": built_in}[group]().items():
        if word in name:
            result, seconds = solved(problem, "neural")
            share = min(point.extra["network_margin"] / point.extra["margin"] for point in result.points)
            margin = result.points[0].extra["margin"]
            rows.append({"loss": name, "margin": margin, "network alone": round(share, 3), "CPU s": round(seconds, 1)})
    show("The network alone", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
