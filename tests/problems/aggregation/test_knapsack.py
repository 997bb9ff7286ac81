"""The knapsack's brackets against an LP over all couplings, on small random cases."""

from itertools import product

import numpy as np
import pytest

import rrisk
from rrisk.functions.budgets import Ball, Penalty
from rrisk.functions.costs import L1, Rank
from rrisk.functions.losses import Layer, StopLoss, Sum
from rrisk.functions.reinsurance import Programme
from rrisk.functions.sums import FunctionOfSum, Trigger
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact.certificate import knapsack_lines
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


@pytest.mark.parametrize(
    ("seed", "name", "measure"), [(1, "sum", "es"), (2, "programme", "es"), (4, "layer", "mean"), (2, "sum", "var")]
)
def test_a_target_is_reached_at_the_least_radius(seed, name, measure):
    x, weights, plain, cost, options = drawn_case(seed, name)
    level = options["level"]

    def worst(radius):
        return extreme(x, weights, plain, cost, radius, measure, "worst", level)

    reference, largest = worst(0), worst(np.inf)
    assert largest > reference + 0.01
    targets = [reference - 1, 0.3 * reference + 0.7 * largest, largest + 0.01]
    result = rrisk.solve(rrisk.Aggregation(rrisk.Sample(x, weights), measure=measure, target=targets, **options))
    met, reached, beyond = result.points
    assert met.at["radius"] == 0
    assert reached.lower >= targets[1] and worst(reached.at["radius"] * 1.001) >= targets[1] - 1e-7
    assert worst(reached.extra["radius_lower"] * 0.999) < targets[1]
    assert reached.extra["radius_lower"] >= 0.99 * reached.at["radius"]
    assert beyond.at["radius"] == np.inf and beyond.lower - 1e-7 <= largest <= beyond.upper + 1e-7
    assert sum("is unreachable" in warning for warning in result.warnings) == 1
    audit(result, x, weights, plain, cost, figure=figure_of(measure, level, None))


def test_a_penalty_and_the_rank_cost():
    x, weights, plain, _, options = drawn_case(2, "programme")
    ranks = np.array([[weights[column <= value].sum() for value in column] for column in x.T]).T

    def cost(before, after):
        return sum(
            np.abs(np.subtract(*(np.interp(y[:, i], np.sort(x[:, i]), np.sort(ranks[:, i])) for y in (before, after))))
            for i in range(3)
        )

    options |= {"cost": Rank(), "penalty": Penalty(1, 0.5)}
    point = rrisk.solve(rrisk.Aggregation(rrisk.Sample(x, weights), **options), "exact").points[0]
    truth = primal_lp(x, weights, plain, cost, price=0.5, level=options["level"])
    assert point.certified and point.reference < point.lower <= truth + 1e-7 <= point.upper + 2e-7


@pytest.mark.parametrize("seed", range(3))
def test_any_potentials_give_a_bound(seed):
    x, weights, plain, cost, options = drawn_case(seed, ["programme", "falling", "layer"][seed])
    rng = np.random.default_rng(seed)
    for measure, side in [("es", "worst"), ("mean", "best")]:
        discrete = DiscreteProblem.of(rrisk.Aggregation(rrisk.Sample(x, weights), measure=measure, **options), 0)
        sign = 1 if side == "worst" else -1
        truth = sign * extreme(x, weights, plain, cost, 0.2, measure, side, options["level"])
        for size in (0.03, 0.3, 3):
            potentials = size * np.sin(x * rng.normal(size=3)) + sign * 0.3 * x
            lines = knapsack_lines(discrete, side, potentials, rng.exponential(), Ball(1.0, 0.2))
            assert truth - 1e-9 <= min(line.bound(Ball(1.0, 0.2)) for line in lines) < np.inf


def awkward_sample(size=1200):
    """Unequal weights, mostly zeros, whole numbers, gains, and a tail with no variance."""
    rng = np.random.default_rng(0)
    columns = [rng.pareto(1.5, size) * (rng.random(size) < 0.3), rng.poisson(1.0, size), 2 * rng.standard_t(3, size)]
    return np.column_stack(columns), rng.dirichlet(np.full(size, 3.0))


@pytest.mark.parametrize(("measure", "name", "side"), [("var", "sum", "both"), ("es", "programme", "worst")])
def test_an_awkward_sample_is_certified_and_its_model_rechecks(measure, name, side):
    x, weights = awkward_sample()
    loss, plain = LOSSES[name]
    asked = {"measure": measure, "loss": loss, "side": side, "cost": L1(weights=0.5), "radius": 0.005}
    result = rrisk.solve(rrisk.Aggregation(rrisk.Sample(x, weights), **asked))
    assert result.certified and all(point.value != point.reference for point in result.points)
    audit(result, x, weights, plain, l1(0.5), figure=figure_of(measure, 0.95, None))


def test_two_risks_without_limit_meet_makarov():
    """The tails of two risks in opposite order give the worst VaR."""
    x = np.sort(np.random.default_rng(0).lognormal(size=(401, 2)), 0)
    point = rrisk.solve(rrisk.Aggregation(x, measure="var", level=0.9, radius=np.inf)).points[0]
    assert point.lower - 1e-9 <= (x[-41:, 0] + x[-41:, 1][::-1]).min() <= point.upper + 1e-9
    assert point.width < 0.005
