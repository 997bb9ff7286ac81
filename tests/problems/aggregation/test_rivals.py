"""Rival models: their distances against POT, and the promise that a radius of that size covers them."""

from pathlib import Path

import numpy as np
import ot
import pandas as pd
import pytest
from scipy import stats

import rrisk
from rrisk.distributions.copulas import Gaussian, Gumbel, StudentT
from rrisk.distributions.marginals import Lognormal
from rrisk.functions.costs import L1, Euclidean, Lp, Rank
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.rival_distances import RivalMeasurement, RivalTable, comonotone


def losses(size, seed, common=0.7):
    rng = np.random.default_rng(seed)
    return np.exp(0.6 * (rng.standard_normal((size, 3)) + common * rng.standard_normal((size, 1))))


def measured(reference, rivals=None, **options):
    """The table alone, so that problems with no exact solver need no training."""
    problem = rrisk.Aggregation(reference, level=0.9, rivals=rivals, **options)
    return next(RivalTable(problem, DiscreteProblem.of(problem, 0)).sources()["rivals"]()).set_index("rival")


def emd(first, second, metric="cityblock"):
    return ot.emd2([], [], ot.dist(first, second, metric))


@pytest.mark.parametrize(
    ("cost", "metric"), [(L1(), "cityblock"), (Euclidean(), "euclidean"), (Lp(), "sqeuclidean"), (Rank(), "cityblock")]
)
def test_a_table_is_measured_in_the_problems_own_cost(cost, metric):
    reference = losses(80, 0)
    rival = np.random.default_rng(1).permuted(reference, axis=0)
    row = measured(reference, [rival], cost=cost).iloc[0]
    places = [stats.rankdata(x, axis=0) / 80 if cost.on_ranks else x / reference.std(0) for x in (reference, rival)]
    assert row["distance_lower"] == row["distance"] == pytest.approx(emd(*places, metric))
    in_step = measured(reference, cost=cost).loc["comonotonicity"]
    exact = emd(places[0], np.sort(places[0], axis=0), metric)
    assert 0.05 * exact < in_step["distance_lower"] <= exact <= in_step["distance"] * (1 + 1e-9)
    assert row["figure"] == row["own_marginals"] == pytest.approx(np.sort(rival.sum(1))[-8:].mean())


def test_comonotonicity_has_its_exact_figure_and_no_floor():
    reference = losses(300, 0)
    row = measured(reference).loc["comonotonicity"]
    in_step = np.sort(reference, axis=0)
    assert 1 - 1e-9 <= row["distance"] / emd(reference / reference.std(0), in_step / reference.std(0)) <= 1.05
    assert row["figure"] == pytest.approx(in_step[-30:].sum(1).mean()) and np.isnan(row["sampling_floor"])


@pytest.mark.parametrize("seed", range(4))
def test_an_arrangement_keeps_weighted_marginals_and_blocks(seed):
    rng = np.random.default_rng(seed)
    sample = rrisk.Sample(losses(30, seed).round(), rng.random(30) if seed % 2 else None)
    discrete = DiscreteProblem.of(rrisk.Aggregation(sample, blocks=[[0, 2]] if seed > 1 else None), 0)
    weights = rng.dirichlet(np.ones(17))
    arranged = RivalMeasurement(discrete, None, True).law(rrisk.Sample(losses(17, 9), weights))
    assert np.bincount(arranged.sources, arranged.weights) == pytest.approx(weights, abs=1e-13)
    for law in (arranged, comonotone(discrete)):
        for donors in law.donors.T:
            assert np.bincount(donors, law.weights) == pytest.approx(discrete.weights, abs=1e-13)


@pytest.mark.parametrize("seed", range(2))
def test_no_rival_passes_the_worst_case_at_its_distance(seed):
    """Nor may the distance be so small that the worst case there falls short of a rival near the reference."""
    rng = np.random.default_rng(seed)
    sample = rrisk.Sample(losses(24, seed).round(1), rng.random(24) if seed % 2 else None)
    worst = rrisk.solve(rrisk.Aggregation(sample, level=0.9, radius=0.01)).tables["scenarios"]
    own = {"worst": rrisk.Sample(worst[["X1", "X2", "X3"]].to_numpy(), worst["weight"])}
    table = pd.concat([measured(sample), measured(sample, {**own, "gumbel": Gumbel(3), "other": losses(16, 9, 3)})])
    points = rrisk.solve(rrisk.Aggregation(sample, level=0.9, radius=table["distance"].tolist())).points
    assert (table["figure"] <= np.array([point.upper for point in points]) * (1 + 1e-9)).all()
    assert table.loc["worst", "distance"] == pytest.approx(0.01)


def test_the_t_copula_has_the_rank_correlation_of_tied_data():
    reference = losses(1500, 0, common=1.2) * [1, -1, 1]
    reference[:, 2] = np.maximum(reference[:, 2] - 1.2, 0)
    discrete = DiscreteProblem.of(rrisk.Aggregation(reference), 0)
    law = RivalMeasurement(discrete, None, True).law("student_t")
    found = stats.spearmanr(law.risks(discrete)).statistic
    assert found == pytest.approx(stats.spearmanr(reference).statistic, abs=0.005)


def test_another_sample_of_the_law_lies_at_the_floor_and_another_law_beyond():
    table = measured(losses(400, 0), {"same": losses(400, 1), "other": losses(400, 2, common=3)})
    ratios = table["distance"] / table["sampling_floor"]
    assert ratios["same"] == pytest.approx(1, abs=0.12) and ratios["other"] > 1.5


def test_a_drawn_reference_shares_its_random_numbers():
    joint = rrisk.Joint([Lognormal(mean=1, std=0.5)] * 3, StudentT(0.5, 4), scenarios=2000)
    table = measured(joint, {"same": StudentT(0.5, 4), "near": StudentT(0.52, 4), "far": Gaussian(0.1)})
    assert table.loc["same", "distance"] == 0 and table["sampling_floor"].isna().all()
    assert 0 < table.loc["near", "distance"] < 0.1 < table.loc["far", "distance"]
    assert measured(joint)["distance"].idxmin().startswith("t copula")


def test_other_marginals_are_set_aside_and_said_to_be():
    reference = pd.DataFrame(losses(1000, 0), columns=["A", "B", "C"])
    result = rrisk.solve(
        rrisk.Aggregation(reference, level=0.9, rivals={"inflated": (reference * [1, 2, 1]).iloc[:, ::-1]})
    )
    row = result.tables["rivals"].iloc[0]
    assert row["distance"] == 0 and row["figure"] == pytest.approx(result.points[0].reference)
    assert row["own_marginals"] > 1.2 * row["figure"]
    assert any("inflated has other marginals than the reference, in B." in warning for warning in result.warnings)
    result = rrisk.solve(rrisk.Aggregation(reference, level=0.9, rivals=[losses(1000, 1)]))
    assert not result.warnings and any("differ within sampling error" in note for note in result.notes)


@pytest.mark.parametrize(
    ("rivals", "message"),
    [
        (np.ones((4, 3)), "as a list"),
        ([np.ones((4, 2))], "'rival 1' cannot be used. It has the columns"),
        (["independant"], "Did you mean 'independent'"),
        (["other.csv"], "read_sample"),
        ([Gaussian(-0.9)], "positive semidefinite"),
    ],
)
def test_refusals(rivals, message):
    with pytest.raises(rrisk.InputError, match=message):
        rrisk.Aggregation(losses(10, 0), rivals=rivals)


def test_files_and_copulas_on_the_command_line(cli):
    reference = pd.DataFrame(losses(100, 0), columns=["A", "B", "C"])
    reference.to_csv("now.csv", index=False)
    reference.iloc[::-1, ::-1].to_csv("before.csv", index=False, sep=";")
    rivals = "problem.rivals=[before.csv, {kind: gumbel, theta: 4, name: vendor}, comonotone]"
    cli("data.file=now.csv", "problem.level=0.8", rivals, "output=run")
    table = rrisk.load("run").tables["rivals"]
    assert table["rival"].tolist() == ["before.csv", "vendor", "comonotonicity"] and table["distance"][0] == 0
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "A radius of 0.1 covers before.csv." in page and ">no<" in page
    assert (
        "Write it as {kind: gumbel, theta: ...}" in cli("data.file=now.csv", "problem.rivals=[gumbel]", ok=False).stderr
    )
    assert "rival gone.csv" in cli("data.file=now.csv", "problem.rivals=[gone.csv]", ok=False).stderr
    assert "rivals" not in rrisk.solve(rrisk.Aggregation(reference, rivals=[])).tables
