import numpy as np
import ot
import pytest
from scipy import stats
from scipy.special import rel_entr

import rrisk
from rrisk.distributions.cva_examples import FXForward
from rrisk.problems.cva import DefaultCurve
from rrisk.problems.cva.exposures import gaussian_pair
from rrisk.problems.cva.table import gaussian_copulas
from tests.problems.cva.peers import dense_law, flat_curve, losses_of

INF = np.inf
WEIGHTS, CURVE = np.full(60, 1 / 60), flat_curve(0.1, 4)


def values_of(result):
    return np.array([point.value for point in result.points])


@pytest.mark.parametrize("solver", ["exact", "paper"])
@pytest.mark.parametrize("theta", [-0.03, 0.002, 0.05])
def test_the_law_equals_sinkhorns(solved, paths, solver, theta):
    losses = losses_of(paths)
    expected = ot.sinkhorn(WEIGHTS, CURVE, -np.sign(theta) * losses, 1 / abs(theta), numItermax=10**5, stopThr=1e-14)
    result = solved(paths, solver, theta=theta)
    (point,), entropy = result.points, rel_entr(expected, np.outer(WEIGHTS, CURVE)).sum()
    assert result.converged
    assert dense_law(result, 0, losses.shape) == pytest.approx(expected, abs=1e-11)
    assert point.extra["cva"] == point.value == pytest.approx((expected * losses).sum(), rel=1e-9)
    assert point.extra["entropy"] == pytest.approx(entropy, rel=1e-8)
    assert point.extra["penalised_objective"] == pytest.approx(point.value - entropy / theta, rel=1e-9)


WALKS = np.random.default_rng(2).standard_normal((6000, 12)).cumsum(1)
LARGE = {
    "plain": (WALKS, {}),
    "rare default": (WALKS, {"hazard": 1e-4}),
    "sorted, heavy and huge": (1e9 * np.exp(0.3 * WALKS[np.argsort(WALKS[:, -1])]), {}),
    "weighted": (WALKS - 4, {"weights": np.arange(6000) // 2000}),
    "bilateral": (WALKS, {"own_default": DefaultCurve(hazard=0.05)}),
    "an impossible date": (WALKS[:, :3], {"default": DefaultCurve(default_probabilities=[0.1, 0, 0.2])}),
}


@pytest.mark.parametrize("case", LARGE)
def test_newtons_method_agrees_with_ipfp_on_many_paths(solved, case):
    values, arguments = LARGE[case]
    for theta in np.array([-20, 1e-9, 3, 20]) / np.abs(values).max():
        results = [solved(values, solver, theta=theta, **arguments) for solver in ("exact", "paper")]
        assert all(result.converged for result in results)
        newton, ipfp = ([point.lower, point.upper, point.stderr] for result in results for point in result.points)
        assert newton == pytest.approx(ipfp, rel=1e-8)


def test_normal_risks_have_the_papers_correlation():
    thetas = np.array([-3, -0.5, 0.2, 1])
    result = rrisk.solve(rrisk.CVA(gaussian_pair(points=81), theta=thetas, stress=0.7, stress_curve=False))
    correlations = np.append(2 * thetas / (1 + np.sqrt(1 + 4 * thetas**2)), 0.7)
    assert values_of(result) == pytest.approx(correlations, abs=1e-6)
    assert [point.extra["stress"] for point in result.points] == pytest.approx(correlations, abs=1e-6)
    assert [p.extra["entropy"] for p in result.points] == pytest.approx(-np.log(1 - correlations**2) / 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_every_theta_is_finite_ordered_and_meets_the_marginals(solved, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((50, 6)).cumsum(1)
    values = [values, np.round(values), np.exp(2 * values)][seed % 3]
    sizes = np.array([1e-300, 1e-9, 1, 1e3, 1e7, 1e300, INF])
    result = solved(values, hazard=[0.2, 1e-9][seed % 2], theta=[*-sizes[::-1], 0, *sizes])
    found = values_of(result)
    assert result.converged
    assert np.diff(found).min() > -1e-9 * found[-1]
    assert found[[1, -2]] == pytest.approx(found[[0, -1]], abs=1e-9 * found[-1])
    assert max(point.extra["marginal_error"] for point in result.points) < 1e-10
    assert [p.extra["penalised_objective"] for p in result.points[5:10]] == pytest.approx(found[5:10], rel=1e-3)


def test_stress_and_eta_are_free_of_units(solved, paths):
    asked = {"stress": [-1, -0.6, 0.3, 0.99], "eta": [0.05], "side": "both"}
    for unit in (1e-9, 1e12):
        assert values_of(solved(unit * paths, **asked)) / unit == pytest.approx(
            values_of(solved(paths, **asked)), abs=1e-7
        )


@pytest.mark.parametrize("solver", ["exact", "paper"])
def test_a_budget_gives_back_the_theta_that_spends_it(solved, paths, solver):
    for theta, side in ((0.01, "worst"), (-0.004, "best")):
        (penalised,) = solved(paths, theta=theta).points
        (budgeted,) = solved(paths, solver, eta=penalised.extra["entropy"], side=side).points
        assert budgeted.extra["theta"] == pytest.approx(theta, rel=1e-7)
        assert [budgeted.lower, budgeted.upper] == pytest.approx([penalised.value] * 2, rel=1e-8)


def test_budgets_of_nothing_and_of_plenty(solved, paths):
    _, independent, worst = values_of(solved(paths))
    result = solved(paths, eta=[0, 50, INF])
    assert result.converged
    assert values_of(result) == pytest.approx([independent, worst, worst], rel=1e-9)


def test_stalled_ipfp_says_so_and_its_bracket_still_holds(solved, paths):
    stalled, truth = (solved(paths, solver, theta=[-50, 50]) for solver in ("paper", "exact"))
    assert stalled.status == "not_converged"
    assert any("solver=exact" in warning for warning in stalled.warnings)
    for point, exact in zip(stalled.points, truth.points, strict=True):
        assert point.lower - 1e-9 <= exact.value <= point.upper + 1e-9
        assert point.extra["marginal_error"] < 1e-12


def test_a_given_reference_law_is_what_gets_tilted(solved, paths):
    losses = losses_of(paths)
    reference = ot.sinkhorn(WEIGHTS, CURVE, np.random.default_rng(3).random(losses.shape), 0.3, stopThr=1e-14)
    expected = ot.sinkhorn(WEIGHTS, CURVE, -0.01 * losses - np.log(reference), 1, stopThr=1e-14)
    base, tilted = solved(paths, reference=reference.round(10), theta=[0, 0.01]).points
    assert base.value == base.reference == pytest.approx((reference * losses).sum(), rel=1e-6)
    assert tilted.value == pytest.approx((expected * losses).sum(), rel=1e-6)
    assert tilted.extra["entropy"] == pytest.approx(rel_entr(expected, reference).sum(), rel=1e-6)


def test_a_finite_theta_stays_where_the_reference_has_mass(solved):
    curve = DefaultCurve(default_probabilities=[0.25])
    reference = [[0, 1 / 3], [1 / 8, 1 / 3 - 1 / 8], [1 / 8, 1 / 3 - 1 / 8]]
    result = solved([[100], [8], [4]], default=curve, reference=reference, theta=[0, 1e9, INF])
    assert values_of(result) == pytest.approx([1.5, 2, 25])


@pytest.mark.parametrize("correlation", [-1, -0.7, 0, 0.5, 1])
def test_the_copula_equals_a_simulation_of_it(correlation):
    rng = np.random.default_rng(0)
    market, noise = rng.standard_normal((2, 400_000))
    credit = correlation * market + np.sqrt(1 - correlation**2) * noise
    weights, curve = np.array([0.5, 0.2, 0.3]), np.array([0.1, 0, 0.4, 0.5])
    # Path 1 has the highest score, then path 2.
    path = np.array([1, 2, 0])[np.searchsorted([0.2, 0.5], stats.norm.cdf(market))]
    simulated = np.zeros((3, 4))
    np.add.at(simulated, (path, np.searchsorted(np.cumsum(curve)[:-1], stats.norm.cdf(credit))), 1 / len(path))
    (law,) = gaussian_copulas(np.array([0.0, 9, 4]), weights, curve, [correlation])
    assert law == pytest.approx(simulated, abs=3e-3)
    assert [*law.sum(1), *law.sum(0)] == pytest.approx([*weights, *curve], abs=1e-14)


def test_the_stress_curve_holds_the_copula_and_reaches_further(solved, paths):
    curve = solved(paths, stress_curve=None).tables["stress_curve"].set_index("stress")
    assert curve["cva"].is_monotonic_increasing
    assert curve.loc[0, ["share_of_independent", "gaussian_copula"]].tolist() == pytest.approx([1, curve["cva"][0]])
    assert curve["gaussian_copula"].between(curve["cva"][-1] - 1e-9, curve["cva"][1]).all()
    assert curve["gaussian_copula"][0.6] == pytest.approx(solved(paths, reference=0.6, theta=0).points[0].value)


def test_the_fx_forward_is_a_martingale_whose_worst_case_is_over_six_times_the_independent():
    forward = FXForward()
    values = forward(np.random.default_rng(0), 40_000)["exposure"]
    gains = values[:, -1:] - values[:, :-1]
    for test_function in (1, np.sign(values[:, :-1])):
        assert np.abs((gains * test_function).mean(0) / gains.std(0)).max() < 4 / np.sqrt(len(values))
    (worst,) = rrisk.solve(rrisk.CVA(forward, paths=40_000, hazard=0.04, theta=INF)).points
    assert worst.extra["share_of_independent"] == pytest.approx(6.06, abs=0.1)


@pytest.mark.parametrize("weights", [[0.25] * 4, [0.1, 0.2, 0.3, 0.4]])
def test_copulas_in_a_row_equal_each_alone(weights):
    given = (np.array([3.0, 9, 4, 4]), np.array(weights), np.array([0.1, 0.3, 0.6]))
    correlations = [0, -0.5, 0.5, 0.9, -1, 1]
    for correlation, law in zip(correlations, gaussian_copulas(*given, correlations), strict=True):
        assert np.array_equal(law, next(gaussian_copulas(*given, [correlation])))
