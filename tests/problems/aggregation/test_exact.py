import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrisk
from experiments.aggregation.whole_lp import worst_by_lp
from rrisk.distributions.copulas import Gaussian
from rrisk.functions.budgets import Penalty
from rrisk.functions.costs import L1
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact import closed_form
from tests.problems.aggregation.checks import audit, l1, primal_lp, shortfall, small_case, total


def values(*arguments, seed=0, **options):
    return np.array([point.value for point in rrisk.solve(rrisk.Aggregation(*arguments, **options), seed=seed).points])


@pytest.mark.parametrize("seed", range(12))
def test_closed_form_equals_both_linear_programmes(seed):
    x, weights, rng = small_case(seed, size=5)
    level, prices, radii = rng.uniform(0.3, 0.97), rng.uniform(0.3, 2, 3), [0, 0.03, 0.3, 50]
    problem = rrisk.Aggregation(rrisk.Sample(x, weights), level=level, radius=radii, cost=L1(weights=prices))
    result = rrisk.solve(problem)
    for point, radius in zip(result.points, radii, strict=True):
        truth = primal_lp(x, weights, total, l1(prices), radius=radius, level=level)
        assert [point.lower, point.upper, worst_by_lp(DiscreteProblem.of(problem, 0), radius)] == pytest.approx(
            [truth] * 3, abs=1e-8
        )
    audit(result, x, weights, total, l1(prices), level)


@pytest.mark.parametrize("seed", range(6))
def test_exported_model_and_contributions(seed):
    x, weights, _ = small_case(seed, size=403, risks=4)
    result = rrisk.solve(rrisk.Aggregation(rrisk.Sample(x, weights), level=0.9, radius=[0, 0.02, 0.1, 0.3, np.inf]))
    audit(result, x, weights, total, l1(1 / np.sqrt(weights @ (x - weights @ x) ** 2)), 0.9)
    sums = result.tables["contributions"].groupby("point")[["reference", "extreme"]].sum()
    assert sums.to_numpy() == pytest.approx(np.array([[point.reference, point.value] for point in result.points]))
    assert result.points[-1].value == pytest.approx(sum(shortfall(column, weights, 0.9) for column in x.T))


@pytest.mark.parametrize("seed", range(4))
def test_curve_is_concave_and_follows_a_change_of_units(seed):
    x, weights, _ = small_case(seed, size=300, risks=5)
    radii = np.linspace(0, 0.5, 9)
    curve = values(rrisk.Sample(x, weights), radius=radii)
    assert (np.diff(curve) >= 0).all() and (np.diff(curve, 2) <= 1e-10).all()
    assert values(rrisk.Sample(1e6 * x + 7e6, weights), radius=radii) == pytest.approx(1e6 * curve + 35e6, rel=1e-11)


def test_screening_changes_nothing(monkeypatch):
    x, weights, _ = small_case(1, size=3000, risks=12)
    plain = values(rrisk.Sample(x, weights), radius=np.linspace(0, 2, 15))
    monkeypatch.setattr(closed_form.ClosedForm, "screen_from", 0)
    assert values(rrisk.Sample(x, weights), radius=np.linspace(0, 2, 15)) == pytest.approx(plain, rel=1e-12)


def test_penalties_match_the_lp_and_the_curve():
    x, weights, _ = small_case(2)
    sample, options = rrisk.Sample(x, weights), {"level": 0.7, "cost": L1(weights=1)}
    result = rrisk.solve(
        rrisk.Aggregation(sample, penalty=[Penalty(1, 1.2), Penalty(2, 9), Penalty(np.inf)], **options)
    )
    radii = np.linspace(0, 1, 2001)
    curve = values(sample, radius=radii, **options)
    linear = primal_lp(x, weights, total, l1(1.0), price=1.2, level=0.7)
    for end in ("lower", "upper"):
        found = [getattr(point, end) for point in result.points]
        assert found == pytest.approx([linear, (curve - 4.5 * radii**2).max(), curve[-1]], abs=1e-4)
    audit(result, x, weights, total, l1(1.0), 0.7)


def test_two_uniforms_match_their_formula():
    joint = rrisk.Joint([stats.uniform(), stats.uniform()])
    found = values(joint, level=0.7, radius=[0, 0.08, 0.2], cost=L1(weights=1))
    assert found == pytest.approx([1.4836, 1.4836 + 0.08 / 0.6, 1.7], abs=3e-4)


def test_monte_carlo_error_matches_the_spread_over_seeds():
    joint = rrisk.Joint([stats.gamma(2), stats.lognorm(0.5), stats.expon(0, 3)], Gaussian(0.3), scenarios=4096)
    points = [rrisk.solve(rrisk.Aggregation(joint, radius=0.05), seed=seed).points[0] for seed in range(30)]
    ratio = np.mean([point.stderr for point in points]) / np.std([point.value for point in points], ddof=1)
    assert 0.65 < ratio < 1.5


@pytest.mark.parametrize("solver", ["exact", "neural"])
@pytest.mark.parametrize(
    ("rows", "weights", "expected"),
    [
        ([[1, 5], [2, 5], [9, 5]], None, 14),  # A constant column, and a tail of less than one scenario.
        ([[3, 4]], None, 7),
        ([[1], [2], [2], [8]], None, 8),
        ([[0, 1], [1, 0], [100, 100], [0, 1]], np.float32([0.1, 0.7, 0, 0.2]), 2),
    ],
)
def test_awkward_samples(rows, weights, expected, solver):
    sample = rrisk.Sample(rows, weights)
    result = rrisk.solve(rrisk.Aggregation(sample, radius=5), solver, progress=False, steps=40)
    assert result.points[0].lower == pytest.approx(expected)
    assert result.points[0].upper >= result.points[0].lower
    audit(result, sample.values, sample.weights, total, l1(result.details["cost_weights"]), 0.95)


def test_risks_named_like_the_bookkeeping_and_draws_from_the_model():
    frame = pd.DataFrame({"point": [0.5, 1.5], "b": [1.0, 0.0]})
    result = rrisk.solve(rrisk.Aggregation(rrisk.Sample(frame, names=["point", "b"]), level=0.5, radius=9))
    assert list(result.tables["scenarios"]) == ["point", "source_row", "weight", "point_risk", "b"]
    assert set(result.sample(50)[["point_risk", "b"]].sum(axis=1)) == {0.5, 2.5}


def test_danish_fire(shared_data):
    found = values(pd.read_csv(shared_data / "danish_fire.csv"), radius=[0, 0.01, 0.05, 0.1])
    assert found == pytest.approx([24.166186, 24.642091, 26.419935, 27.397502], abs=1e-6)


def test_exact_route_and_help_import_no_training_stack(tmp_path):
    code = """
import sys
from rrisk.cli.main import main
for sys.argv in (["rrisk", "--help"], ["rrisk", "solver=exact", "problem.scenarios=256", "output=run"]):
    try:
        main()
    except SystemExit as stop:
        assert stop.code == 0
    assert not {"torch", "lightning", "wandb"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
