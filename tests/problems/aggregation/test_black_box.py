"""Losses that are flat almost everywhere, seen only as torch functions, against the LP over all couplings."""

import numpy as np
import pytest
import torch

import rrisk
from rrisk.functions.budgets import Penalty
from rrisk.functions.costs import L1, Lp
from rrisk.functions.losses import Custom
from rrisk.functions.sums import Trigger
from tests.problems.aggregation.checks import audit, l1, primal_lp, small_case


def learn(problem):
    return rrisk.solve(problem, progress=False, steps=5)


def corner(x):
    """Every risk is at one of its two largest values."""
    thresholds = torch.tensor(np.sort(x, axis=0)[-2])
    return lambda y: (y >= thresholds).all(1).double()


@pytest.mark.parametrize(
    ("seed", "question", "oracle"),
    [
        (2, {"level": 0.5, "radius": 0.1}, {"radius": 0.1, "level": 0.5}),
        (4, {"measure": "mean", "penalty": Penalty(1, 0.05)}, {"price": 0.05}),
    ],
)
def test_a_trigger_on_top_of_a_sum_is_found(seed, question, oracle):
    x, weights, _ = small_case(seed, size=8)
    loss = Custom(lambda y: 5 * corner(x)(y) + 0.1 * y.sum(1))
    result = learn(rrisk.Aggregation(rrisk.Sample(x, weights), loss=loss, cost=L1(weights=1), **question))
    truth = primal_lp(x, weights, loss.values, l1(1.0), **oracle)
    point = result.points[0]
    audit(result, x, weights, loss.values, l1(1.0), oracle.get("level"))
    assert 0.97 <= (point.value - point.reference) / (truth - point.reference) <= 1 + 1e-7
    assert point.upper_basis == "estimate" and point.upper >= point.lower


def test_a_rare_orthant_of_six_risks_is_found():
    x = np.random.default_rng(0).lognormal(size=(1000, 6))
    thresholds = np.quantile(x, 0.98, axis=0)
    question = {"measure": "mean", "radius": 0.3}
    truth = rrisk.solve(rrisk.Aggregation(x, loss=Trigger(thresholds), **question), "exact").points[0].upper
    loss = Custom(lambda y: (y > torch.tensor(thresholds)).all(1))
    result = learn(rrisk.Aggregation(x, loss=loss, **question))
    audit(result, x, np.full(1000, 1e-3), loss.values, l1(1 / x.std(0)))
    assert result.points[0].reference == 0
    assert 0.97 * truth <= result.points[0].value <= truth + 1e-12
    assert result.points[0].upper == pytest.approx(truth, rel=0.05)


def test_the_marginals_hold_under_a_squared_cost():
    x, weights, _ = small_case(2, size=8)
    loss = Custom(corner(x))
    result = learn(
        rrisk.Aggregation(rrisk.Sample(x, weights), loss=loss, cost=Lp(weights=1), measure="mean", radius=0.3)
    )

    def cost(a, b):
        return np.square(a - b).sum(1)

    audit(result, x, weights, loss.values, cost)
    assert result.points[0].value >= 0.9 * primal_lp(x, weights, loss.values, cost, radius=0.3)


def test_a_search_that_finds_nothing_does_not_claim_that_there_is_nothing():
    x, _, _ = small_case(0, size=300)
    result = learn(rrisk.Aggregation(x, loss=lambda y: y.sum(1) > 1e6, measure="mean"))
    assert result.points[0].upper is None and result.status == "not_converged"
