"""The reverse question, on a doubt that no family has: the weights of a few outcomes may stray in total variation."""

import math

import numpy as np
import pytest

from rrisk.core.deadline import limited
from rrisk.core.result import Point
from rrisk.problems.reverse import BudgetTrial, ReverseSettings, WorstCaseCurve, target_warning

LOSSES = np.array([0.0, 4.0, 7.0, 10.0])
WEIGHTS = np.array([0.2, 0.3, 0.4, 0.1])  # The mean is 5. Moving mass to 10 gains 10, then 6, then 3 for each unit.


def worst(budget, gap):
    taken = np.diff(np.minimum(np.cumsum(WEIGHTS[:-1]), budget), prepend=0)
    law = WEIGHTS + np.append(-taken, taken.sum())
    slope = 10 - LOSSES[np.searchsorted(np.cumsum(WEIGHTS[:-1]), budget + 1e-12)]
    return BudgetTrial(law, taken.sum(), law @ LOSSES, law @ LOSSES - slope * taken.sum(), slope)


def curve(bracket=worst, trials=30):
    return WorstCaseCurve(bracket, BudgetTrial(WEIGHTS, 0.0, 5.0), 1.0, ReverseSettings(1e-9, trials))


@pytest.mark.parametrize(("target", "budget"), [(5.01, 0.001), (7, 0.2), (8.2, 0.4), (9.7, 0.8), (10, 0.9)])
def test_the_least_budget_is_bracketed_by_a_model_and_a_line(target, budget):
    least = curve().least_budget(target)
    law = sum(share * model for share, model in least.mixture)
    assert (least.ruled_out, least.reached) == pytest.approx((budget, budget), rel=1e-8)
    assert law @ LOSSES >= target - 1e-12 and np.abs(law - WEIGHTS).sum() / 2 <= least.reached + 1e-12
    assert least.proof.bound(least.ruled_out) == pytest.approx(target)


def test_a_target_that_must_be_passed_is_passed():
    least = curve().least_budget(8.2, strictly=True)
    assert sum(share * model for share, model in least.mixture) @ LOSSES > 8.2 + 1e-7
    assert least.ruled_out == pytest.approx(0.4, rel=1e-12)


def test_an_unreachable_target_is_ruled_out_at_every_budget():
    known = curve()
    least = known.least_budget(11)
    assert (least.reached, least.ruled_out, least.mixture) == (math.inf, math.inf, ())
    assert known.highest().figure == known.tightest(1.0).bound(1.0) == pytest.approx(10)


def test_with_no_proof_nothing_is_ruled_out():
    def unproven(budget, gap):
        found = worst(budget, gap)
        return BudgetTrial(found.solution, found.cost, found.figure)

    least = curve(unproven, trials=8).least_budget(8.2)
    assert (least.ruled_out, least.proof) == (0, None) and 0.4 - 1e-12 <= least.reached < 0.41
    assert curve(unproven).least_budget(11).reached == math.inf


def test_at_the_time_limit_one_trial_gives_a_true_bracket():
    known = curve()
    with limited(1e-9):
        least = known.least_budget(8.2)
    assert len(known.trials) == 2 and 0 < least.ruled_out <= 0.4 <= least.reached


@pytest.mark.parametrize(
    ("reached", "ruled_out", "words"),
    [(math.inf, math.inf, "is unreachable"), (math.inf, 2, "not proven unreachable"), (3, 2, "at ratio 3, but")],
)
def test_a_doubtful_answer_gets_a_warning(reached, ruled_out, words):
    at = {"ratio": reached, "target": 11}
    ends = {"lower": 10, "lower_basis": "proven"}
    point = Point(at=at, side="worst", reference=5, value=10, extra={"ratio_lower": ruled_out}, **ends)
    assert words in target_warning(point, "ratio")
