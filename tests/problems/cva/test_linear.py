import numpy as np
import ot
import pytest

from rrisk.problems.cva import DefaultCurve
from tests.problems.cva.peers import dense_law, flat_curve, linear_bound, losses_of

INF = np.inf


@pytest.mark.parametrize("seed", range(24))
def test_bounds_equal_a_general_solvers_with_ties_weights_and_empty_dates(solved, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rng.choice([1, 7, 90]), rng.choice([1, 3, 9]))).cumsum(1)
    values = [values, np.round(values), values - 2, 0 * values][seed % 4]
    curve = rng.dirichlet(np.ones(values.shape[1] + 1)) * (rng.random(values.shape[1] + 1) > 0.25)
    curve[-1] = 1 - curve[:-1].sum()
    weights = rng.integers(0, 3, len(values)) + np.eye(len(values))[0] if seed % 3 else np.ones(len(values))
    result = solved(values, default=DefaultCurve(default_probabilities=curve[:-1]), weights=weights, theta=[-INF, INF])
    losses = losses_of(values)
    assert result.converged
    for index, (sign, point) in enumerate(zip((-1, 1), result.points, strict=True)):
        assert [point.lower, point.upper] == pytest.approx([linear_bound(losses, curve, sign, weights)] * 2, abs=1e-10)
        law = dense_law(result, index, losses.shape)
        assert law.sum(1) == pytest.approx(weights / weights.sum(), abs=1e-14)
        assert law.sum(0) == pytest.approx(curve, abs=1e-14)
        assert (law * losses).sum() == pytest.approx(point.value, abs=1e-12)


@pytest.mark.parametrize("mean", [3, -8], ids=["exposed", "mostly never exposed"])
def test_many_paths_agree_with_pot(solved, mean):
    values = np.random.default_rng(1).standard_normal((6000, 20)).cumsum(1) + mean
    weights, curve, losses = np.full(6000, 1 / 6000), flat_curve(0.1, 20), losses_of(values)
    best, worst = solved(values, theta=[-INF, INF]).points
    assert worst.value == pytest.approx(-ot.emd2(weights, curve, -losses, numItermax=10**7), rel=1e-11)
    assert best.value == pytest.approx(ot.emd2(weights, curve, losses, numItermax=10**7), rel=1e-11)
    assert max(best.extra["marginal_error"], worst.extra["marginal_error"]) < 1e-12


def test_at_a_kink_the_sensitivity_is_the_slope_as_default_gets_likelier(solved):
    values = np.array([[10.0], [4.0], [1.0], [0.0]])
    result = solved(values, default=DefaultCurve(default_probabilities=[0.25]), theta=[INF, -INF])
    assert [point.extra["parallel_shift"] for point in result.points] == pytest.approx([4, 1])


def test_bilateral_bounds_equal_a_general_solvers(solved, paths):
    theirs, ours = flat_curve(0.1, 4), flat_curve(0.05, 4)
    curve = np.zeros(9)
    for their_date, our_date in np.ndindex(5, 5):
        firsts = (
            [8]
            if their_date == our_date == 4
            else [their_date] * (their_date <= our_date) + [4 + our_date] * (our_date <= their_date)
        )
        curve[firsts] += theirs[their_date] * ours[our_date] / len(firsts)
    losses = np.column_stack([np.maximum(paths, 0), 0.7 * np.minimum(paths, 0), np.zeros(60)])
    result = solved(paths, own_default=DefaultCurve(hazard=0.05), own_recovery=0.3)
    expected = [linear_bound(losses, curve, -1), losses.mean(0) @ curve, linear_bound(losses, curve, 1)]
    assert [point.value for point in result.points] == pytest.approx(expected, rel=1e-10)
    assert expected[0] < 0 < expected[2]
