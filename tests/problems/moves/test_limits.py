"""A cell that is out of all scale, and the time limit."""

from fractions import Fraction

import numpy as np
import pytest

from rrisk import Martingale, Shift, solve
from rrisk.functions.payoffs import Call, Custom, Digital, MaxCall, Put

PRICES = [Fraction(tenths, 10) for tenths in range(6, 15)]
sentinels = pytest.mark.parametrize("sentinel", [1e7, 1e14])


def scenarios(sentinel):
    return np.array([*PRICES, sentinel], dtype=float)


@sentinels
def test_a_sentinel_leaves_the_other_rows_slopes_alone(sentinel):
    """Five of the ten rows have a slope of one."""
    point = solve(Shift(Put(1), scenarios(sentinel), radius=0.1)).points[0]
    assert point.extra["sensitivity"] == pytest.approx(0.5**0.5)


@sentinels
def test_a_sentinel_does_not_widen_the_bracket(sentinel):
    """The rows below the strike go to it, the nearest first, and the last that moves does so only in part."""
    budget = Fraction(1, 10) ** 2
    margin = 0
    for price in (price for price in reversed(PRICES) if price < 1):
        mass = min(Fraction(1, 10), budget / (1 - price) ** 2)
        budget -= mass * (1 - price) ** 2
        margin += mass
    point = solve(Shift(Digital(), scenarios(sentinel), radius=0.1)).points[0]
    assert point.bounds == pytest.approx([point.reference + float(margin)] * 2, rel=1e-8)


@sentinels
def test_a_sentinel_does_not_hide_a_martingales_moves(sentinel):
    capped_put = Custom(lambda x: (1 - x[:, 0]).clamp(0, 0.3), lipschitz=1)
    found, usual = (
        solve(Martingale(capped_put, scenarios(last), radius=0.1, h=1, order=2)).points[0] for last in (sentinel, 5)
    )
    assert found.certified and found.value == pytest.approx(usual.value) and found.value > found.reference


def test_a_huge_value_may_still_move_as_far_as_the_radius_allows():
    point = solve(Shift(Call(1), scenarios(1e14), radius=1e13, side="best")).points[0]
    assert point.certified and point.value == pytest.approx(1e13 * (1 - 0.1**0.5))


@pytest.mark.parametrize(
    "problem",
    [
        Shift(Call(), scenarios(2), radius=[0, 0.1, 0.2], side="both"),
        Shift(MaxCall(), np.eye(3), keep_mean=True),
        Martingale(Call(), scenarios(2), h=[0, 1], radius=0.2),
    ],
)
@pytest.mark.parametrize("polls", [0, 1, 2, 3, 5])
def test_the_time_limit_leaves_every_point_with_a_valid_bracket(problem, polls, monkeypatch):
    """The clock runs out after it has been read so many times."""
    truths = solve(problem).points
    readings = iter([0.0] * polls)
    monkeypatch.setattr("rrisk.core.deadline.Deadline.elapsed", property(lambda _: next(readings, 2.0)))
    result = solve(problem, max_seconds=1, progress=False)
    assert result.status == "time_limit"
    for point, truth in zip(result.points, truths, strict=True):
        lower, upper = point.bounds
        assert point.at == truth.at and point.value in point.bounds
        assert (lower is None or lower <= truth.upper + 1e-12) and (upper is None or upper >= truth.lower - 1e-12)
