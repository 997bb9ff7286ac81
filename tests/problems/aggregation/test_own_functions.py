"""A user's own loss, cost and reference get the right value, and only the labels that are true."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import rrisk
from rrisk.distributions.markets import Normal
from rrisk.functions.books import FactorSum
from rrisk.functions.costs import L1
from rrisk.functions.losses import Custom, Loss, StopLoss
from rrisk.functions.payoffs import Call, MaxCall
from tests.problems.aggregation.checks import audit, l1, primal_lp, shortfall, small_case, total


def learn(problem, steps=40):
    return rrisk.solve(problem, "neural", progress=False, steps=steps, batch_size=256)


def share(point, truth):
    return (point.value - point.reference) / (truth - point.reference)


class Capped(StopLoss):
    def __call__(self, risks):
        return (risks.sum(-1) - self.retention).clamp(0, 1.5)


class Cheap(L1):
    def of(self, differences):
        return abs(differences).sum(-1) / 4


class Deficit(Loss):
    def __call__(self, risks):
        return (3 - risks.sum(-1)).relu()

    def pieces(self, dimension):
        return np.outer([0, -1], np.ones(dimension)), np.array([0, 3])


@pytest.mark.parametrize(
    ("loss", "cost", "function", "weight", "proven"),
    [
        (Capped(4), L1(weights=1), lambda y: (y.sum(1) - 4).clip(0, 1.5), 1, False),
        (StopLoss(4), Cheap(weights=1), lambda y: (y.sum(1) - 4).clip(0), 0.25, False),
        (Deficit(), L1(weights=1), lambda y: (3 - y.sum(1)).clip(0), 1, True),
        (MaxCall(1), L1(weights=1), lambda y: (y.max(1) - 1).clip(0), 1, True),
    ],
)
def test_only_structure_that_describes_the_function_proves_a_side(loss, cost, function, weight, proven):
    x, weights, _ = small_case(6, size=8, risks=2)
    result = learn(rrisk.Aggregation(x, loss=loss, cost=cost, measure="mean", radius=0.1))
    truth = primal_lp(x, weights, function, l1(weight), radius=0.1)
    point = result.points[0]
    audit(result, x, weights, function, l1(weight))
    assert 0.95 <= share(point, truth) <= 1 + 1e-7
    assert (point.upper_basis == "proven") == proven
    assert not proven or point.upper >= truth - 1e-9


def test_a_lipschitz_constant_that_fails_only_where_the_run_goes_proves_nothing():
    x = np.column_stack([np.arange(40.0), np.arange(40.0) * 7 % 40])

    def spike(y):
        return 50.0 * ((y[:, 0] == 31) & (y[:, 1] == 4))

    result = learn(rrisk.Aggregation(x, loss=Custom(spike, lipschitz=1), measure="mean", radius=np.inf), steps=5)
    assert result.points[0].value == pytest.approx(50 / 40, rel=0.01)
    assert result.points[0].upper_basis != "proven"
    assert any("Lipschitz" in warning for warning in result.warnings)


@pytest.mark.parametrize("level", [None, 0.8])
def test_a_random_loss_is_valued_afresh(level):
    x, weights, _ = small_case(3, size=200, risks=2)
    measure = {"measure": "mean"} if level is None else {"level": level}
    noisy = Custom(lambda y: y.sum(1) + torch.randn(len(y)), lipschitz=1)
    result = learn(rrisk.Aggregation(x, loss=noisy, radius=0.05, **measure), steps=5)
    point = result.points[0]
    model = result.tables["scenarios"]
    sums = total(model[["X1", "X2"]].to_numpy())
    truth = weights @ total(x) if level is None else shortfall(sums, model["weight"].to_numpy(), level)
    assert (point.lower_basis, point.upper, point.certified) == ("sampled", None, False)
    assert point.lower == pytest.approx(truth, abs=4 * point.stderr) and point.stderr < 0.02
    assert any("is random" in warning for warning in result.warnings)


def test_the_exceedance_of_a_random_loss_is_a_probability():
    x = small_case(3, size=200, risks=2)[0]
    noisy = Custom(lambda y: y.sum(1) + torch.randn(len(y)))
    point = learn(rrisk.Aggregation(x, loss=noisy, measure="exceedance", threshold=5, radius=0)).points[0]
    assert point.value == pytest.approx(stats.norm.sf(5 - total(x)).mean(), abs=4 * point.stderr)


def test_a_loss_that_looks_at_other_rows_is_refused():
    problem = rrisk.Aggregation(small_case(0, size=50)[0], loss=lambda y: (y - y.mean(0)).sum(1) ** 2)
    with pytest.raises(rrisk.InputError, match="depends on the other rows"):
        learn(problem)


@pytest.mark.parametrize("reference", [Normal([0, 0], std=[1, 2]), stats.multivariate_normal([0, 0], [1, 4])])
def test_a_market_model_or_a_scipy_law_is_a_reference(reference):
    near, far = rrisk.solve(rrisk.Aggregation(reference, level=0.9, radius=[0, np.inf])).points
    standard = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert near.value == pytest.approx(5**0.5 * standard, abs=4 * near.stderr)
    assert far.value == pytest.approx(3 * standard, abs=4 * far.stderr) and far.stderr < 0.005


def test_a_learned_model_names_its_scenarios():
    x, _, _ = small_case(0, size=60, risks=2)
    table = pd.DataFrame({"Year": np.arange(1960, 2020), "Fire": x[:, 0], "Flood": x[:, 1]})
    model = learn(rrisk.Aggregation(table, level=0.8), steps=5).tables["scenarios"]
    assert list(model["Year"].astype(int)) == list(1960 + model["source_row"])


@pytest.mark.parametrize("level", [None, 0.6])
def test_a_book_that_is_a_sum_over_factors_gets_two_proven_sides(level):
    x, weights, _ = small_case(6, size=7)
    book = FactorSum([Call(1), lambda y: y.sin(), lambda y: -(y - 1).abs()])
    measure = {"measure": "mean"} if level is None else {"level": level}
    point = rrisk.solve(rrisk.Aggregation(x, loss=book, cost=L1(weights=1), radius=0.2, **measure)).points[0]
    truth = primal_lp(x, weights, book.values, l1(1.0), radius=0.2, level=level)
    assert point.certified and point.lower - 1e-9 <= truth <= point.upper + 1e-9
