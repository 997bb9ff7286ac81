"""Programmes, losses of a sum, and the capital questions as a user meets them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import rrisk
from rrisk.core.errors import InputError
from rrisk.functions.budgets import Penalty
from rrisk.functions.costs import Rank
from rrisk.functions.losses import Cover, FunctionOfSum, Layer, Programme, Sum, Trigger
from rrisk.solving import exact_obstacle
from tests.problems.aggregation.checks import quantile

CLAIMS = pd.DataFrame(np.random.default_rng(0).lognormal(size=(300, 2)), columns=["Fire", "Motor"])


def test_a_programme_keeps_what_its_covers_do_not_pay():
    tower = [Cover(risk="B", retention=5, limit=5, share=0.5), Cover(risk="B", retention=10), Cover(risk=0, share=0.25)]
    programme = Programme([{"retention": 9, "limit": 2}, *tower]).named(["A", "B"])
    risks = np.array([[-4.0, 3.0], [4.0, 7.0], [4.0, 30.0], [8.0, 30.0]])
    assert programme.values(risks) == pytest.approx([-1, 9, 9, 11.5])
    assert programme(torch.tensor(risks)).tolist() == pytest.approx([-1, 9, 9, 11.5])


@pytest.mark.parametrize(
    ("covers", "message"),
    [
        ([], "list of covers"),
        ([{"risk": "Fier", "limit": 1}], "Did you mean 'Fire'"),
        ([{"risk": 2, "limit": 1}], "Choose from"),
        ([{"retension": 1}], "Did you mean 'retention'"),
        ([{"share": 80}], "0.8 for 80%"),
        ([{"limit": 0}], "limit"),
        ([{"retention": -1}], "retention"),
        ([{"risk": "Fire"}], "no terms"),
        ([{"risk": "Fire", "retention": 1, "limit": 5}, {"risk": 0, "retention": 3}], "risk Fire overlap"),
    ],
)
def test_senseless_covers_are_refused(covers, message):
    with pytest.raises(InputError, match=message):
        rrisk.Aggregation(CLAIMS, loss=Programme(covers))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 3}, "measure=exceedance"),
        ({"target": 3, "radius": 0.1}, "asks for the radius"),
        ({"target": 3, "side": "best"}, "side=worst"),
        ({"target": 3, "measure": "exceedance", "threshold": 3}, "target probability"),
        ({"measure": "var", "penalty": Penalty()}, "list of radii"),
        ({"loss": Trigger(1, needed=3)}, "only 2"),
        ({"loss": FunctionOfSum(np.sin)}, "rises and falls"),
        ({"loss": FunctionOfSum(terms=lambda x: x - x.mean())}, "more than its own risk"),
        ({"loss": FunctionOfSum(lambda total: max(total, 0))}, "np.maximum"),
    ],
)
def test_senseless_questions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        rrisk.solve(rrisk.Aggregation(CLAIMS, **options))


@pytest.mark.parametrize(("parent", "arguments"), [(Sum, ()), (Layer, (1, 2)), (Programme, ([{"share": 0.5}],))])
def test_a_subclass_with_another_function_gets_no_exact_route(parent, arguments):
    class Squared(parent):
        def __call__(self, risks):
            return risks.prod(-1)

    assert exact_obstacle(rrisk.Aggregation(CLAIMS, loss=parent(*arguments))) is None
    assert "function of a sum" in exact_obstacle(rrisk.Aggregation(CLAIMS, loss=Squared(*arguments)))


def test_functions_may_be_written_for_numpy_or_for_torch():
    loss = FunctionOfSum(torch.sqrt, [lambda x: np.where(x > 1, x, 0.0), None])
    risks = torch.tensor([[0.5, 4.0], [5.0, 4.0]], dtype=torch.float64, requires_grad=True)
    assert loss.values(risks.detach().numpy()) == pytest.approx([2, 3])
    assert torch.autograd.grad(loss(risks).sum(), risks)[0].numpy() == pytest.approx(np.array([[0, 3], [2, 2]]) / 12)


def test_rounding_is_no_exceedance():
    point = rrisk.solve(rrisk.Aggregation([[0.1, 0.2], [0, 0]], measure="exceedance", threshold=0.3, radius=9)).points[
        0
    ]
    assert (point.reference, point.lower, point.upper) == (0, 0, 0)


def test_a_target_that_is_the_largest_figure_is_not_unreachable_by_rounding():
    problem = rrisk.Aggregation([[5, 5, -1e30], [0, 0, 4], [4, 3, 0]], level=0.8, target=14, cost=Rank())
    point = rrisk.solve(problem).points[0]
    assert point.extra["radius_lower"] <= 4 / 15 + 1e-9 and point.at["radius"] >= 4 / 15 - 1e-9


@pytest.mark.parametrize("options", [{}, {"measure": "var"}, {"loss": Layer(5, 2), "measure": "mean"}])
def test_a_result_can_be_pickled(options):
    result = rrisk.solve(rrisk.Aggregation(CLAIMS, radius=0.01, **options))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).tables["scenarios"], result.tables["scenarios"])


def test_net_var_from_the_command_line(cli):
    CLAIMS.to_csv("claims.csv", index=False)
    covers = "loss.covers=[{risk: Fire, retention: 2, limit: 4, share: 0.8}, {retention: 9, limit: 3, share: 0.5}]"
    asked = ("problem.measure=var", "problem.radius=0.01", "loss=programme", covers)
    done = cli("problem=aggregation", "data.file=claims.csv", *asked, "output=run")
    point = rrisk.load("run").points[0]
    model = pd.read_csv("run/scenarios.csv")
    left = model["Fire"] - 0.8 * (model["Fire"] - 2).clip(0, 4) + model["Motor"]
    net = (left - 0.5 * (left - 9).clip(0, 3)).to_numpy()
    assert point.certified and quantile(net, model["weight"].to_numpy(), 0.95) == pytest.approx(point.lower)
    assert point.extra["gross_reference"] == pytest.approx(np.sort(CLAIMS.sum(axis=1))[284])
    assert point.lower < point.extra["gross_in_model"] <= point.extra["gross_upper"]
    curves = pd.read_csv("run/exceedance.csv").set_index(["point", "return_period"])["loss"]
    assert [curves[-1, 20], curves[0, 20]] == pytest.approx([point.reference, point.lower])
    assert "Gross and net" in done.stdout and "return period" in Path("run/report.html").read_text(encoding="utf-8")


def test_a_drawn_reference_has_an_error_and_warns_of_a_rare_event():
    joint = rrisk.Joint({"a": stats.norm(), "b": stats.norm()}, scenarios=2048)
    common, rare = (
        rrisk.solve(rrisk.Aggregation(joint, measure="exceedance", threshold=threshold, radius=[0, 0.01]))
        for threshold in (2, 4)
    )
    still = common.points[0]
    assert not common.warnings and 0 < abs(still.value - stats.norm.sf(2**0.5)) < 4 * still.stderr < 0.03
    assert "problem.scenarios" in rare.warnings[0]


def test_learned_potentials_are_certified():
    problem = rrisk.Aggregation(CLAIMS, measure="exceedance", threshold=8, radius=0.02)
    exact = rrisk.solve(problem).points[0]
    learned = rrisk.solve(problem, "neural", steps=20, batch_size=256, progress=False).points[0]
    assert learned.upper_basis == "proven" and learned.reference == exact.reference
    assert learned.reference < learned.lower <= exact.upper and exact.lower <= learned.upper < 1.5 * exact.upper


def test_learned_var_and_reverse_stress_overlap_the_exact_brackets():
    losses = np.random.default_rng(0).lognormal(size=(60, 3))

    def exact_and_learned(**question):
        problem = rrisk.Aggregation(losses, level=0.8, **question)
        learned = rrisk.solve(problem, "neural", steps=40, batch_size=128, progress=False)
        return rrisk.solve(problem).points[0], learned.points[0]

    exact, learned = exact_and_learned(measure="var", radius=0.05)
    assert exact.reference < learned.bounds[0] <= exact.upper
    assert exact.lower <= learned.bounds[1] < exact.upper + (exact.upper - exact.reference) / 2
    exact, learned = exact_and_learned(target=11)
    assert exact.extra["radius_lower"] <= learned.at["radius"] < np.inf
    assert 0 < learned.extra["radius_lower"] <= exact.at["radius"]
