from dataclasses import replace

import numpy as np
import pytest

from rrisk import Martingale, Shift, solve
from rrisk.functions.budgets import Ball, PowerPenalty
from rrisk.functions.payoffs import Call, Custom, Digital
from rrisk.problems.martingale.task import curvature_figures
from tests.problems.shift.oracles import LINE, PLANE, recount

WAVE = Custom(lambda x: (3 * x[:, 0]).sin(), lipschitz=3)
SLOPES = 3 * np.cos(3 * LINE[:, 0])


@pytest.mark.parametrize(
    ("terms", "rate"),
    [
        ({"order": 2}, np.sqrt((SLOPES**2).mean())),
        ({"order": 3}, (np.abs(SLOPES) ** 1.5).mean() ** (1 / 1.5)),
        ({"order": 2, "keep_mean": True}, SLOPES.std()),
    ],
)
def test_a_small_ball_gains_the_norm_of_the_slope(terms, rate):
    for point, sign in zip(solve(Shift(WAVE, LINE, radius=1e-3, side="both", **terms)).points, (1, -1), strict=True):
        assert point.extra["sensitivity"] == pytest.approx(rate)
        assert point.extra["first_order_margin"] == pytest.approx(sign * rate * 1e-3)
        assert point.extra["margin"] == pytest.approx(sign * rate * 1e-3, rel=0.01)
        assert point.extra["gradient_margin"] == pytest.approx(point.extra["margin"], rel=1e-3)


def test_a_penalty_gains_its_conjugate():
    rate = np.sqrt((SLOPES**2).mean())
    point = solve(Shift(WAVE, LINE, h=1e-3, weight=2, power=3)).points[0]
    assert point.extra["first_order_margin"] == pytest.approx(1e-3 * 2 / 3 * rate * np.sqrt(rate / 6))
    assert point.extra["margin"] == pytest.approx(point.extra["first_order_margin"], rel=0.01)


def test_an_atom_on_a_kink_takes_the_steeper_side():
    worst, best = solve(Shift(Call(), [0.5, 1.0], radius=0.01, side="both")).points
    assert worst.extra["sensitivity"] == pytest.approx(np.sqrt(0.5)) and best.extra["sensitivity"] == 0
    assert worst.extra["gradient_margin"] == pytest.approx(worst.extra["margin"])


def test_there_is_no_sensitivity_for_a_jump_or_at_order_one():
    for problem in (Shift(Digital(), LINE), Shift(Call(), LINE, order=1)):
        assert solve(problem).points[0].extra["sensitivity"] is None


@pytest.mark.parametrize("terms", [{"h": 0.5}, {"radius": 0.3, "keep_mean": True}])
def test_the_gradient_field_is_attained_and_falls_short_for_large_moves(terms):
    problem = Shift(WAVE, LINE, field="gradient", **terms)
    result, exact = solve(problem), solve(Shift(WAVE, LINE, **terms)).points[0]
    recount(problem, result)
    point = result.points[0]
    assert point.extra["margin"] == pytest.approx(exact.extra["gradient_margin"])
    assert point.reference < point.value < exact.value <= point.upper


@pytest.mark.parametrize("penalty", [Ball(4, 0.01), PowerPenalty(4, 1e4, 4)])
def test_a_coin_flip_gains_half_the_largest_curvature(penalty):
    """The Hessian of x³ - y² is diag(6x, -2), and at order 4 it counts by its norm in L²."""
    rate = np.sqrt(((6 * PLANE[:, 0]) ** 2).mean()) / 2
    expected = rate * 0.01**2 if isinstance(penalty, Ball) else rate**2 / 4e4
    (task,) = Martingale(lambda x: x[:, 0] ** 3 - x[:, 1] ** 2, PLANE, order=4).tasks(0)
    figures = curvature_figures(replace(task, penalty=penalty))
    assert figures == pytest.approx({"second_order_margin": expected, "curvature_margin": expected})
