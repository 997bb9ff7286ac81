import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import rrisk
from rrisk.distributions.copulas import Comonotone
from rrisk.functions.budgets import Penalty
from rrisk.functions.costs import L1, Euclidean, Lp
from rrisk.functions.losses import Custom, Layer, Maximum, StopLoss, Variance
from rrisk.modules import DualTransport
from rrisk.problems.aggregation.exact import closed_form
from rrisk.verify import verify
from tests.problems.aggregation.checks import audit, l1, primal_lp, small_case, total
from tests.problems.aggregation.test_proofs import costs


def learn(problem, solver="neural", **settings):
    return rrisk.solve(problem, solver, progress=False, **{"steps": 150, "batch_size": 512, **settings})


@pytest.mark.parametrize("seed", [0, 1])
def test_bracket_holds_the_exact_value_without_using_it(seed, monkeypatch):
    x, weights, _ = small_case(seed, size=1500)
    problem = rrisk.Aggregation(rrisk.Sample(x, weights), level=0.9, radius=[0.1, 0, 0.02])
    exact = rrisk.solve(problem).points
    monkeypatch.delattr(closed_form.ClosedForm, "respond")
    result = learn(problem)
    for point, truth in zip(result.points, exact, strict=True):
        assert point.lower - 1e-9 <= truth.value <= point.upper + 1e-9
        assert point.width < 0.01
    audit(result, x, weights, total, l1(result.details["cost_weights"]), 0.9)
    assert {"dual", "attained", "gap", "lambda", "tau", "transport_cost", "marginal_error"} <= set(result.history)


def test_danish_fire_in_millions_and_in_kroner(shared_data):
    millions = pd.read_csv(shared_data / "danish_fire.csv")[["Building", "Contents", "Profits"]]
    for unit in (1, 1e6):
        point = rrisk.solve(rrisk.Aggregation(millions * unit, radius=0.05), "neural", progress=False).points[0]
        assert point.lower <= 26.419935 * unit <= point.upper and point.width < 0.02


@pytest.mark.parametrize(
    ("loss", "cost", "side", "level", "risks", "basis"),
    [
        (StopLoss(2), "cubic", "worst", None, 3, "proven"),
        (Maximum(), "rank", "worst", 0.6, 3, "proven"),
        (Layer(1, 3), "euclidean", "worst", None, 2, "proven"),
        (Variance(), "l1", "best", None, 2, "proven"),
        (Custom(lambda y: torch.logsumexp(y, 1)), "euclidean", "worst", 0.6, 3, "estimate"),
    ],
)
def test_any_loss_and_cost_against_the_lp(loss, cost, side, level, risks, basis):
    x, weights, _ = small_case(6, size=6, risks=risks)
    (ours, plain), sign = costs(x, weights)[cost], 1 if side == "worst" else -1
    measure = {"measure": "mean"} if level is None else {"level": level}
    result = learn(rrisk.Aggregation(x, loss=loss, cost=ours, side=side, radius=0.15, **measure))
    function, point = loss.fitted(x.mean(0)).values, result.points[0]
    truth = primal_lp(x, weights, function, plain, radius=0.15, level=level, sign=sign)
    audit(result, x, weights, function, plain, level)
    assert 0.9 <= (point.value - point.reference) / (truth - point.reference) <= 1 + 1e-7
    if basis == "proven":
        assert point.lower_basis == point.upper_basis == "proven" and point.lower - 1e-9 <= truth <= point.upper + 1e-9
    else:
        assert point.upper_basis in ("estimate", None) and point.width is None


@pytest.mark.parametrize("seed", [0, 2])
def test_blocks_keep_their_joint_law_under_a_penalty(seed):
    x, weights, _ = small_case(seed, size=8)
    options = {"loss": Variance(), "measure": "mean", "cost": L1(weights=1), "penalty": Penalty(1, 1.5)}
    result = learn(rrisk.Aggregation(rrisk.Sample(x, weights), blocks=[["X1", "X3"]], **options))
    loss, point = Variance().fitted(weights @ x).values, result.points[0]
    audit(result, x, weights, loss, l1(1.0))
    pairs = result.tables["scenarios"].groupby(["X1", "X3"])["weight"].sum()
    assert [pairs[a, b] for a, _, b in x] == pytest.approx(weights)
    truth = primal_lp(x, weights, loss, l1(1.0), price=1.5, blocks=[[0, 2], [1]])
    assert 0.9 <= (point.value - point.reference) / (truth - point.reference) <= 1 + 1e-7


@pytest.mark.parametrize(
    ("question", "level"),
    [
        ({"level": 0.6}, 0.6),
        ({"loss": Maximum(), "measure": "mean"}, None),
        ({"loss": Variance(), "measure": "mean"}, None),
    ],
)
def test_dropping_the_blocks_proves_an_upper_side(question, level):
    x, weights, _ = small_case(6, size=7)
    problem = rrisk.Aggregation(x, blocks=[[0, 2]], cost=L1(weights=1), radius=0.3, **question)
    result = learn(problem, steps=30, batch_size=256)
    point, loss = result.points[0], problem.loss.fitted(x.mean(0)).values
    kept, dropped = (
        primal_lp(x, weights, loss, l1(1.0), radius=0.3, level=level, blocks=b) for b in ([[0, 2], [1]], None)
    )
    assert point.upper_basis == "proven" and point.lower <= kept + 1e-9 and dropped <= point.upper + 1e-9
    assert level is None or point.upper == pytest.approx(dropped)
    assert "dual_estimate" in point.extra and any("without the blocks" in note for note in result.notes)


@pytest.mark.parametrize("measure", ["es", "var"])
def test_the_upper_side_with_blocks_is_rechecked(cli, no_report, measure):
    pd.DataFrame(small_case(0, size=20)[0], columns=["A", "B", "C"]).to_csv("x.csv", index=False)
    asked = (f"problem.measure={measure}", "problem.level=0.8", "problem.blocks=[[A,B]]", "problem.rivals=[]")
    cli("problem=aggregation", "data.file=x.csv", *asked, "solver=neural", "solver.steps=2", "output=run")
    assert rrisk.load("run").points[0].upper_basis == "proven" and verify("run").exit_code == 0


@pytest.mark.parametrize("solver", ["exact", "neural"])
def test_one_huge_cell_changes_no_other_rows_exceedance(solver):
    x = np.array([[1, 2], [2, 5], [3, 1], [4, 4], [5, 3], [6, 7], [7, 6], [8, 9], [9, 8], [1e14, 1]])
    question = {"measure": "exceedance", "threshold": 7.5, "cost": L1(weights=1), "radius": [0, 0.1]}
    still, moved = learn(rrisk.Aggregation(x, **question), solver, steps=10).points
    assert (still.reference, still.lower, still.upper) == pytest.approx((0.7, 0.7, 0.7))
    # The huge value is too dear to move, so its row may as well hold 1,000.
    truth = primal_lp(x.clip(max=1e3), np.full(10, 0.1), lambda y: 1.0 * (y.sum(1) > 7.5), l1(1.0), radius=0.1)
    assert 0.7 < moved.lower <= truth + 1e-9 and truth <= moved.upper + 1e-9


def test_a_proof_that_a_huge_cell_has_swamped_is_dropped():
    x = small_case(0, size=10, risks=2)[0]
    x[-1, 0] = -1e30
    problem = rrisk.Aggregation(x, loss=Maximum(), measure="mean", cost=L1(weights=1), radius=0.1)
    point = learn(problem, steps=5).points[0]
    truth = primal_lp(x.clip(-1e3), np.full(10, 0.1), Maximum().values, l1(1.0), radius=0.1)
    assert point.reference <= point.lower <= truth + 1e-9
    assert point.upper_basis != "proven" or point.upper >= truth - 1e-9


def test_solve_takes_each_point_from_the_modules_own_bracket(monkeypatch):
    brackets = []
    own = DualTransport.bracket
    monkeypatch.setattr(DualTransport, "bracket", lambda module: brackets.append(own(module)) or brackets[-1])
    result = learn(rrisk.Aggregation(small_case(0, size=40)[0], level=0.8, radius=[0.2, 0.05]), steps=3)
    assert [each.points[0].at for each in brackets] == [point.at for point in result.points]
    for alone, pooled in zip(brackets, result.points, strict=True):
        assert alone.points[0].lower - 1e-9 <= pooled.lower <= pooled.upper <= alone.points[0].upper
        assert pickle.loads(pickle.dumps(alone)).points == alone.points


@pytest.mark.parametrize("solver", ["exact", "neural"])
def test_a_run_that_would_not_fit_is_refused_before_it_draws(solver, monkeypatch):
    monkeypatch.setattr("rrisk.core.checks.available_memory", lambda: 1e9)
    monkeypatch.delattr(rrisk.Joint, "sample")
    with pytest.raises(rrisk.InputError, match="8,000,000 scenarios needs about"):
        learn(rrisk.Aggregation(rrisk.Joint([stats.norm()] * 3, scenarios=8_000_000)), solver)


def test_best_case_falls_to_the_countermonotone_value():
    x = np.random.default_rng(0).lognormal(size=(1000, 2)) * [1, 0.4]
    result = learn(rrisk.Aggregation(x, level=0.9, radius=[0.01, 0.1, np.inf], side="best"), steps=60)
    audit(result, x, np.full(1000, 1e-3), total, l1(1 / x.std(0)), 0.9)
    found = [point.value for point in result.points]
    assert result.points[0].reference > found[0] > found[1] >= found[2]
    assert found[2] == pytest.approx(np.sort(np.sort(x[:, 0]) + np.sort(x[:, 1])[::-1])[-100:].mean(), rel=1e-3)
    assert all(point.lower_basis == "proven" and point.lower <= point.upper for point in result.points)


@pytest.mark.parametrize(
    "settings",
    [
        {"sampling": "product", "penalty": "quadratic"},
        {"sampling": "half", "penalty": "exponential", "gamma": 30},
        {"sampling": "third", "gamma_start": 10},
    ],
)
def test_penalised_dual_is_certified_and_diagnosed(settings):
    joint = rrisk.Joint([stats.uniform(), stats.uniform()], Comonotone(), scenarios=2048)
    problem = rrisk.Aggregation(joint, loss=Maximum(), measure="mean", cost=L1(weights=1), radius=0.25)
    result = learn(problem, method="penalised", steps=400, batch_size=256, width=16, **settings)
    point = result.points[0]
    assert 0.62 < point.lower <= 0.6251 and 0.6249 <= point.upper < 0.7
    assert point.extra["penalised_value"] == pytest.approx(0.625, abs=0.05)
    assert point.extra["penalty_effect"] != 0 and point.extra["marginal_error"] < 0.5
    assert result.history["gamma"].iloc[-1] == pytest.approx(settings.get("gamma", 300))
    assert result.history["lambda"].nunique() > 5 and len(result.tables["learned"]) > 100


def test_an_untrained_dual_says_that_it_did_not_converge():
    x, _, _ = small_case(0, size=500)
    problem = rrisk.Aggregation(x, radius=0.05, cost=Lp(power=1))
    result = learn(problem, "paper", steps=3)
    assert result.status == "not_converged" and "NOT CONVERGED" in result.summary()
    assert result.points[0].lower - 1e-9 <= rrisk.solve(problem).points[0].value <= result.points[0].upper


@pytest.mark.parametrize("cost", [Lp(), Euclidean()])
def test_exact_solver_names_its_obstacle(cost):
    with pytest.raises(rrisk.InputError, match=r"weighted L1 cost.*solver=neural"):
        rrisk.solve(rrisk.Aggregation([[0, 1], [1, 0]], cost=cost), "exact")


def test_a_heavy_tail_does_not_excuse_a_wide_bracket():
    x = np.random.default_rng(0).pareto(1.5, (2000, 2))
    result = learn(rrisk.Aggregation(x, measure="mean", loss=Variance(), radius=0.05), steps=5, gamma=7)
    assert result.points[0].width > 0.05 and not result.converged
    assert any("solver.gamma" in note for note in result.notes)
