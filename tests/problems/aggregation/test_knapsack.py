"""The knapsack's brackets against an LP over all couplings, on small random cases."""

from itertools import product

import numpy as np
import pytest

import rrisk
from rrisk.functions.costs import L1
from rrisk.functions.losses import Layer, StopLoss, Sum
from rrisk.functions.reinsurance import Programme
from rrisk.functions.sums import FunctionOfSum, Trigger
from tests.problems.aggregation.checks import audit, l1, primal_lp, quantile, shortfall, small_case, total

ROUNDING = 1e-9
COVERS = [
    {"risk": 0, "retention": 1, "limit": 2, "share": 0.8},
    {"risk": "X2", "share": 0.3},
    {"retention": 3, "limit": 2},
]


def net(y):
    left = total(y) - 0.8 * (y[:, 0] - 1).clip(0, 2) - 0.3 * y[:, 1].clip(0)
    return left - (left - 3).clip(0, 2)


# Each loss, and the same function written apart from the library.
LOSSES = {
    "sum": (Sum(), total),
    "layer": (Layer(3, 2), lambda y: (total(y) - 3).clip(0, 2)),
    "stop-loss": (StopLoss(2), lambda y: (total(y) - 2).clip(0)),
    "programme": (Programme(COVERS), net),
    "trigger": (Trigger([0, 1, 0.5], 2), lambda y: 1.0 * ((y > [0, 1, 0.5]).sum(1) >= 2)),
    "falling": (
        FunctionOfSum(lambda s: -np.tanh(s / 4), [np.sin, np.negative, None]),
        lambda y: -np.tanh((np.sin(y[:, 0]) - y[:, 1] + y[:, 2]) / 4),
    ),
}


def drawn_case(seed, name, size=4):
    x, weights, rng = small_case(seed, size)
    prices = rng.uniform(0.3, 2, 3)
    loss, plain = LOSSES[name]
    options = {"loss": loss, "cost": L1(weights=prices), "level": rng.choice([0.5, 0.75, rng.uniform(0.5, 0.95)])}
    return x, weights, plain, l1(prices), options


def attainable(x, loss):
    return np.unique(loss(np.array(list(product(*x.T)))))


def extreme(x, weights, loss, cost, radius, measure, side, level, threshold=None):
    """The true figure, from LPs over all couplings."""
    sign = 1 if side == "worst" else -1

    def mean(function):
        return primal_lp(x, weights, function, cost, radius=min(radius, 1e4), sign=sign)

    def passing(threshold):
        return mean(lambda y: 1.0 * (loss(y) > threshold + ROUNDING))

    if measure in ("mean", "exceedance"):
        return mean(loss) if measure == "mean" else passing(threshold)
    if (measure, side) == ("es", "worst"):
        return primal_lp(x, weights, loss, cost, radius=min(radius, 1e4), level=level)
    values = attainable(x, loss)
    if measure == "es":
        return min(mean(lambda y, t=t: t + (loss(y) - t).clip(0) / (1 - level)) for t in values)
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if passing(values[middle]) <= 1 - level + ROUNDING else (middle + 1, high)
    return values[low]


def figure_of(measure, level, threshold):
    return {
        "es": lambda losses, mass: shortfall(losses, mass, level),
        "var": lambda losses, mass: quantile(losses, mass, level),
        "mean": lambda losses, mass: mass @ losses,
        "exceedance": lambda losses, mass: mass @ (losses > threshold + ROUNDING),
    }[measure]


def check_case(seed, name, measure, radii):
    x, weights, plain, cost, options = drawn_case(seed, name)
    values = attainable(x, plain)
    threshold = float(values[len(values) * 2 // 3 - 1]) if measure == "exceedance" else None
    asked = {"measure": measure, "threshold": threshold, "radius": radii, "side": "both"}
    result = rrisk.solve(rrisk.Aggregation(rrisk.Sample(x, weights), **asked, **options))
    figure = figure_of(measure, options["level"], threshold)
    for point in result.points:
        truth = extreme(x, weights, plain, cost, point.at["radius"], measure, point.side, options["level"], threshold)
        assert point.lower - 1e-7 <= truth <= point.upper + 1e-7
        assert point.reference == pytest.approx(figure(plain(x), weights), abs=1e-12)
    audit(result, x, weights, plain, cost, figure=figure)
    assert (result.solver, result.status) == ("exact", "converged"), result.warnings


CASES = list(enumerate(product(LOSSES, ["es", "var", "mean", "exceedance"])))


@pytest.mark.parametrize(("seed", "name", "measure"), [(seed, *case) for seed, case in CASES])
def test_brackets_hold_the_lp_over_all_couplings(seed, name, measure):
    check_case(seed, name, measure, [0.3] if measure == "es" else [0, 0.3, np.inf])
