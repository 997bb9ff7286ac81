"""A user's payoff gets the bounds of the function that is really called."""

import numpy as np
import pytest
import torch

from rrisk import InputError, Quotes, solve
from rrisk.functions.base import Profile
from rrisk.functions.losses import Layer, Maximum, StopLoss, Variance
from rrisk.functions.payoffs import BasketCall, BullSpread, Call, MaxCall
from tests.problems.quotes.test_bounds import CHAIN, chains


def points_of(payoff, chain=CHAIN, forward=1, **arguments):
    result = solve(Quotes(payoff, chain, forward=forward, **arguments))
    return result.points, result.warnings


def values_of(payoff, *arguments, **more):
    return [point.value for point in points_of(payoff, *arguments, **more)[0]]


class Capped(Call):
    def __call__(self, prices):
        return super().__call__(prices).clamp(max=0.2)


class Described(Capped):
    def profile(self, dimension):
        return BullSpread(1, 1.2).profile(dimension)


class Misdescribed(Capped):
    def profile(self, dimension):
        return Call(1).profile(dimension)


class CappedFarOut(Call):
    def __call__(self, prices):
        return super().__call__(prices).clamp(max=300)

    def profile(self, dimension):
        return Profile.of([1], [1], [0, 1], [0, -1])


@pytest.mark.parametrize(
    ("payoff", "cap", "proven", "contradicted"),
    [
        (Capped(1), 0.2, False, False),
        (Described(1), 0.2, True, False),
        (Misdescribed(1), 0.2, False, True),
        (CappedFarOut(1), 300, False, True),
    ],
)
def test_a_subclass_gets_its_own_bounds_and_only_a_true_declaration_proves_them(payoff, cap, proven, contradicted):
    points, warnings = points_of(payoff)
    assert [point.value for point in points] == pytest.approx(values_of(BullSpread(1, 1 + cap)), abs=2e-5)
    assert [point.certified for point in points] == [proven] * 2 and bool(warnings) != proven
    assert any("contradicts its declared profile" in warning for warning in warnings) == contradicted


@pytest.mark.parametrize("relative", [False, True])
def test_a_random_payoff_is_valued_afresh_with_no_proof(relative):
    def noisy(prices):
        value = (prices[:, 0] - 1).relu()
        return value + 0.05 * torch.randn_like(value) * (value if relative else 1)

    torch.manual_seed(0)
    (worst, best), warnings = points_of(noisy)
    assert (worst.lower_basis, worst.upper, best.upper_basis, best.lower) == ("sampled", None, "sampled", None)
    highest, lowest = values_of(Call(1))
    for point in (worst, best):
        assert lowest - 4 * point.stderr <= point.value <= highest + 4 * point.stderr and 0 < point.stderr < 0.003
    assert any("is random" in warning for warning in warnings)


def test_a_payoff_that_depends_on_the_batch_is_refused():
    with pytest.raises(InputError, match="other rows"):
        points_of(lambda prices: (prices[:, 0] - prices[:, 0].mean()).relu())


@pytest.mark.parametrize(
    ("loss", "payoff", "assets"),
    [(Layer(1, 0.2), BullSpread(1, 1.2), 1), (StopLoss(2), BasketCall(2, [1, 1]), 2), (Maximum(), MaxCall(0), 2)],
)
def test_any_loss_serves_with_its_proof(loss, payoff, assets):
    points, warnings = points_of(loss, chains(assets), np.ones(assets))
    assert [point.value for point in points] == pytest.approx(values_of(payoff, chains(assets), np.ones(assets)))
    assert all(point.certified for point in points) and not warnings


def test_a_variance_is_centred_on_the_forward():
    assert values_of(Variance(), side="best") == pytest.approx(values_of(lambda x: (x[:, 0] - 1) ** 2, side="best"))
