"""Sums over factors and declared curvature give two proven sides in any dimension."""

import numpy as np
import pytest
import torch

from experiments.black_box.transport import LINE, in_ball, shifted_on_line, spread_on_line
from rrisk import InputError, Martingale, Shift, solve
from rrisk.functions.books import FactorSum
from rrisk.functions.payoffs import Call, Custom

X = np.random.default_rng(0).normal(size=(30, 4))
TERMS = [Call(0.5), lambda x: (2 * x).sin(), lambda x: -x.abs(), lambda x: x.clamp(-1, 0.3)]
VALUES = [(LINE - 0.5).clip(0), np.sin(2 * LINE), -np.abs(LINE), LINE.clip(-1, 0.3)]
BOOK = FactorSum(TERMS, lipschitz=2)
both_families = pytest.mark.parametrize("family", [Shift, Martingale])


def by_lines(on_line, multiplier, sign=1):
    """The margin by brute force on a grid for each factor."""
    gains = [np.interp(x, LINE, on_line(sign * values, multiplier)) for x, values in zip(X.T, VALUES, strict=True)]
    return np.sum(gains, axis=0).mean()


@pytest.mark.parametrize(("family", "on_line"), [(Shift, shifted_on_line), (Martingale, spread_on_line)])
def test_a_book_is_certified_at_the_sum_of_its_lines(family, on_line):
    result = solve(family(BOOK, X, order=2, h=1, weight=0.4, side="both"))
    assert result.solver == "exact"
    for point, sign in zip(result.points, (1, -1), strict=True):
        assert point.certified and point.lower_basis == point.upper_basis == "proven"
        margins = np.array(point.bounds) - point.reference
        assert margins == pytest.approx([sign * by_lines(on_line, 0.4, sign)] * 2, rel=2e-3)


def test_a_book_within_a_radius_is_a_martingale_of_few_points():
    result = solve(Martingale(BOOK, X, order=2, h=1, radius=0.7))
    (point,), model = result.points, result.tables["scenarios"]
    assert point.certified
    assert point.extra["margin"] == pytest.approx(in_ball(lambda cost: by_lines(spread_on_line, cost), 0.7), rel=2e-3)
    ends = model.iloc[:, 3:].to_numpy()
    means = np.array([np.bincount(model["source_row"], model["weight"] * column) for column in ends.T]).T
    assert means * len(X) == pytest.approx(X) and model["weight"] @ BOOK.values(ends) == pytest.approx(point.value)


@both_families
def test_a_term_with_a_false_or_missing_constant_proves_nothing(family):
    for constant, warned in ((1, True), (None, False)):
        result = solve(family(FactorSum(TERMS[:3], lipschitz=constant), X[:, :3], order=2, h=1, weight=0.4))
        assert result.points[0].bounds[1] is None
        assert ("Term 2 of the payoff contradicts" in " ".join(result.warnings)) == warned


def test_terms_that_do_not_add_up_are_not_used():
    class Netted(FactorSum):
        def __call__(self, x):
            return super().__call__(x).relu()

        def factor_terms(self, dimension):
            return super().factor_terms(dimension)

    with pytest.raises(InputError, match="FactorSum"):
        solve(Shift(Netted(TERMS, lipschitz=2), X), "exact")
    with pytest.raises(InputError, match="4 terms, but the model has 3"):
        Shift(BOOK, X[:, :3])


@pytest.mark.parametrize("terms", [{"weight": 1.0}, {"radius": 0.4}, {"order": 3, "weight": 2.0}])
def test_a_declared_curvature_certifies_a_smooth_shift(terms):
    """The payoff depends on one direction, so the same problem on a line has the same answer."""
    wave = Custom(lambda x: (x.sum(1) / 2).sin(), curvature=1)
    point = solve(Shift(wave, X, **terms)).points[0]
    truth = solve(Shift(Custom(lambda x: x[:, 0].sin(), lipschitz=1), X.sum(1) / 2, **terms)).points[0]
    assert point.upper_basis == "proven" and point.certified
    assert point.lower <= truth.upper and truth.lower <= point.upper


def test_a_curvature_that_outweighs_the_cost_or_a_wrong_gradient_proves_nothing():
    wave = Custom(lambda x: (x.sum(1) / 2).sin(), curvature=1)
    hidden = Custom(lambda x: x[:, 0].sin() + x[:, 1].detach(), curvature=1)
    assert solve(Shift(wave, X[:5], weight=0.4)).points[0].upper is None
    assert solve(Shift(hidden, X[:5])).points[0].upper is None


def test_a_declared_curvature_bounds_a_martingale():
    bowl = Custom(lambda x: x**2 @ torch.tensor([2.0, 1, -1, 0]).to(x), curvature=(-2, 4))
    point = solve(Martingale(bowl, X, h=1), steps=5, progress=False).points[0]
    assert point.certified and point.upper - point.reference == pytest.approx(4 * 2**3 / 27)  # the top of 2 r² - r³
