import numpy as np
import pytest

from rrisk.problems.cva import DefaultCurve, Expectation

INF = np.inf
QUESTIONS = [{"theta": INF}, {"theta": -INF}, {"theta": 0}, {"theta": 0.01}, {"theta": -0.02}, {"eta": 0.1}]


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("question", QUESTIONS, ids=str)
def test_sensitivities_equal_finite_differences(solved, paths, question, constrained):
    curve, step = np.array([0.11, 0, 0.07, 0.13]), 1e-6
    variable = paths + 50 * np.random.default_rng(1).standard_normal(paths.shape)

    def solve(probabilities, target=6.0):
        default = DefaultCurve(default_probabilities=probabilities)
        return solved(
            paths + 150, default=default, constraints=[Expectation(variable, target, 1)] * constrained, **question
        )

    result = solve(curve)
    (point,) = result.points
    slopes = [(solve(curve + step * shift).points[0].value - point.value) / step for shift in (*np.eye(4), 1)]
    found = [*result.tables["by_date"]["sensitivity"][:4], point.extra["parallel_shift"]]
    assert found == pytest.approx(slopes, rel=1e-3, abs=1e-2)
    if constrained:
        slope = (solve(curve, 6.001).points[0].value - point.value) / 0.001
        assert result.tables["constraints"]["sensitivity"][0] == pytest.approx(slope, abs=1e-3)


@pytest.mark.parametrize("simulated_defaults", [False, True])
def test_the_standard_error_is_the_spread_over_new_samples(solved, simulated_defaults):
    rng = np.random.default_rng(0)
    runs = []
    for _ in range(80):
        default = (
            DefaultCurve(default_times=rng.exponential(8, 300)) if simulated_defaults else DefaultCurve(hazard=0.12)
        )
        points = solved(rng.standard_normal((500, 3)).cumsum(1), default=default, theta=[0, 1, INF], eta=0.1).points
        runs.append([(point.value, point.stderr) for point in points])
    values, errors = np.moveaxis(runs, 2, 0)
    # Eighty runs pin a standard deviation down to 8%.
    assert errors.mean(0) == pytest.approx(values.std(0, ddof=1), rel=0.25)
