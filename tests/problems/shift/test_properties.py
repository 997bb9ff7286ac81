import math

import numpy as np
import pytest

from rrisk import InputError, Shift, solve
from rrisk.distributions.markets import Atoms, Normal
from rrisk.functions.payoffs import BasketCall, BullSpread, Call, Digital, MaxCall, MinPut, Put
from tests.problems.shift.oracles import LINE, PLANE, recount


def random_case(seed):
    """A payoff as a function of the unit of money, scenarios with ties, their weights, and further terms."""
    rng = np.random.default_rng(seed)
    payoff, dimension = [
        (lambda unit: BullSpread(0.9 * unit, 1.2 * unit), 1),
        (Put, 1),
        (BasketCall, 3),
        (MaxCall, 3),
        (MinPut, 2),
    ][seed % 5]
    x = rng.normal(1, 0.2, (rng.integers(1, 12), dimension)).round(1)
    terms = {"order": rng.choice([1.5, 2, 3]), "keep_mean": dimension == 1, "side": "both"}
    return payoff, x, rng.random(len(x)), terms


@pytest.mark.parametrize("seed", range(5))
def test_brackets_are_ordered_and_grow_with_the_radius(seed):
    payoff, x, weights, terms = random_case(seed)
    problem = Shift(payoff(1.0), Atoms(x, weights), radius=[0, 0.03, 0.3], **terms)
    result = solve(problem)
    recount(problem, result)
    assert result.converged
    worst, best = result.points[:3], result.points[3:]
    assert worst[0].value == best[0].value == pytest.approx(np.average(payoff(1.0).values(x), weights=weights))
    assert np.diff([point.value for point in (*best[::-1], *worst)]).min() >= -1e-9
    assert all(point.lower <= point.upper <= point.lower + 1e-5 for point in result.points)


@pytest.mark.parametrize(("seed", "unit"), list(enumerate([1e-6, 1e9], start=10)))
def test_a_change_of_units_changes_nothing(seed, unit):
    payoff, x, weights, terms = random_case(seed)
    plain, scaled = (
        [
            p.value / each
            for p in solve(Shift(payoff(each), Atoms(x * each, weights), radius=0.1 * each, **terms)).points
        ]
        for each in (1.0, unit)
    )
    assert scaled == pytest.approx(plain, abs=1e-7)


def test_the_error_is_that_between_seeds():
    problem = Shift(Call(1.2), Normal(1, 0.2), radius=0.05, samples=256)
    points = [solve(problem, seed=seed).points[0] for seed in range(8)]
    stated = np.sqrt(np.mean([point.extra["margin_stderr"] ** 2 for point in points]))
    assert 0.5 < np.std([point.extra["margin"] for point in points], ddof=1) / stated < 2


@pytest.mark.parametrize(
    ("payoff", "x", "terms"),
    [
        (lambda x: x[:, 0].exp(), LINE, {}),
        (lambda x: x[:, 0] ** 3, LINE, {"radius": 0.01}),
        (lambda x: x[:, 0] ** 3, LINE, {"side": "best"}),
        (lambda x: 1.01 * x[:, 0] ** 2, LINE, {}),
        (lambda x: x[:, 0] ** 2, LINE, {}),
        (lambda x: -x[:, 0].log(), LINE, {}),
        (lambda x: -(x[:, 0] - 0.123).abs().log(), LINE, {}),
        (lambda x: 1 / (x[:, 0] - 0.123), LINE, {"radius": 0.05}),
        (lambda x: 3 * x[:, 0] * x[:, 1], PLANE, {}),
        (Call(), LINE, {"order": 1, "weight": 0.9}),
        (Call(), LINE, {"order": 1, "weight": 0.4, "keep_mean": True}),
        (MaxCall(), np.eye(3), {"order": 1, "weight": 0.75, "keep_mean": True}),
    ],
)
def test_a_loss_that_outgrows_the_penalty_is_unbounded(payoff, x, terms):
    result = solve(Shift(payoff, x, **terms))
    assert result.status == "unbounded" and "Raise order or weight" in " ".join(result.notes)
    assert result.points[0].value == (-math.inf if "side" in terms else math.inf)
    assert result.points[0].lower_basis == "estimate" and "UNBOUNDED" in result.summary()


@pytest.mark.parametrize(
    ("payoff", "terms", "value"),
    [
        (lambda x: 0.9 * x[:, 0] ** 2, {}, 9 * (LINE**2).mean()),
        (lambda x: 0.01 * x[:, 0] + (x[:, 0] >= 1.2), {}, 1.01225 + (0.01**2 / 4 - 0.5**2 - 0.25**2 - 0.15**2) / 4),
        (lambda x: x[:, 0].exp(), {"h": 0}, np.exp(LINE).mean()),
        (Call(), {"order": 1}, 0.0875),
        (Call(), {"order": 1, "weight": 0.6, "keep_mean": True}, 0.0875),
        (Digital(), {"radius": 1e6}, 1.0),
    ],
)
def test_a_loss_that_only_just_stays_behind_is_finite(payoff, terms, value):
    result = solve(Shift(payoff, LINE, **terms))
    assert result.converged and result.points[0].value == pytest.approx(value, rel=1e-6)


def test_one_unbounded_point_leaves_the_others():
    result = solve(Shift(lambda x: x[:, 0] ** 2, LINE, h=[0.5, 2]))
    assert [point.value for point in result.points] == pytest.approx([2 * (LINE**2).mean(), math.inf])
    assert set(result.tables["scenarios"]["point"]) == {0} and result.plot().axes


def test_a_large_level_with_small_moves_keeps_its_dual_side():
    point = solve(Shift(Call(1e9 + 1), LINE + 1e9, radius=0.05)).points[0]
    assert point.upper == pytest.approx(solve(Shift(Call(), LINE, radius=0.05)).points[0].upper, abs=1e-6)


def test_moments_that_may_not_hold_the_loss_back_are_refused():
    with pytest.raises(InputError, match="cannot be told"):
        solve(Shift(lambda x: x[:, 0] ** 4, LINE, moments=[{"function": "square", "at_most": 0.1}]))
