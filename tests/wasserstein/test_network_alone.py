"""Networks with no polishing on hard payoffs, against exact margins on scenarios that they were not taught."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import rrisk
from experiments.black_box import transport
from experiments.black_box.transport import book, convex_trigger, spread_on_line, trigger
from rrisk import Martingale, Shift
from rrisk.distributions.markets import Normal
from rrisk.io.saved_result import save
from rrisk.training.networks import _KINDS
from rrisk.wasserstein.choices import Chooser
from tests.ddp import on_two_ranks
from tests.wasserstein.test_black_box import SHAPES, X
from tests.wasserstein.test_modules import MODULES, QUIET, own_network

CASES = {
    **{name: transport.shift(name, False, 6, *trigger(shape), 0.3) for name, shape in SHAPES.items()},
    "martingale, orthant": transport.martingale("", False, 6, *convex_trigger(SHAPES["turned orthant"]), 0.3),
    "martingale, book": transport.martingale("", False, 3, *book(3, 1, spread_on_line), 0.5),
}
STORED = ["ellipsoid", "martingale, orthant", "martingale, book"]
QUICK = {"steps": 60, "progress": False}


def problem_of(name):
    return replace(CASES[name].problem(), samples=1024)


def outputs(network, problem):
    with torch.no_grad():
        return network(torch.tensor(X[:, : problem.reference.dimension]), *[1.0] * (problem.family == "martingale"))


@pytest.mark.parametrize("name", CASES)
def test_the_network_alone_attains_the_exact_margin(name):
    problem = problem_of(name)
    exact = CASES[name].exact(problem, 0)
    assert MODULES[problem.family](problem, polish=False).certify().points[0].extra["margin"] < 0.5 * exact
    (point,) = rrisk.solve(problem, "neural", polish=False, **QUICK).points
    assert 0.95 < point.extra["margin"] / exact < 1.001


def test_charted_cliffs_follow_the_users_units_and_network():
    function, gains = trigger(SHAPES["3 of 6"])
    x = (X - X.mean(0)) / X.std(0)
    units = np.geomspace(1e-3, 1e6, 6)
    problem = Shift(lambda y: function(y / y.new_tensor(units)), x * units, radius=0.3, norm="standardised")
    (point,) = rrisk.solve(problem, "neural", network=own_network, polish=False, **QUICK).points
    gain = gains(x)
    assert 0.95 < point.extra["margin"] / transport.in_ball(lambda cost: gain(cost).mean(), 0.3) < 1.002


@pytest.mark.parametrize("name", STORED)
def test_a_checkpoint_and_a_stored_model_hold_the_whole_network(name, tmp_path):
    problem = problem_of(name)
    module = MODULES[problem.family](problem, polish=False)
    checkpoint = ModelCheckpoint(tmp_path, save_last=True)
    options = {**QUIET, "enable_checkpointing": True, "callbacks": [checkpoint], "limit_val_batches": 0}
    Trainer(max_epochs=1, limit_train_batches=5, **options).fit(module, datamodule=module.datamodule())
    result = module.certify()
    restored = type(module).load_from_checkpoint(checkpoint.last_model_path, problem=problem).certify()
    assert restored.points[0].value == result.points[0].value
    assert result.points[0].extra["margin"] > 0.7 * CASES[name].exact(problem, 0)

    save(result, tmp_path)
    stored = rrisk.load(tmp_path).model()
    torch.testing.assert_close(outputs(stored, problem), outputs(result.model(), problem))
    # Only this module is imported for a stored run.
    assert _KINDS[stored.kind].__module__ == f"rrisk.problems.{problem.family}.networks"
    if problem.family == "shift":
        again = Shift(problem.payoff, problem.reference, radius=0.3, samples=1024, field="saved", saved=result)
        reused = rrisk.solve(again, "neural", polish=False, progress=False).points[0]
        assert reused.extra["margin"] == pytest.approx(result.points[0].extra["margin"], rel=0.01)


def margins(trainer):
    options = {"polish": False, "trainer": trainer, "steps": 15, "progress": False}
    results = (rrisk.solve(problem_of(name), "neural", **options) for name in STORED)
    return [result.points[0].extra["margin"] for result in results]


def test_two_ranks_learn_the_same_network(tmp_path):
    first, second = on_two_ranks(margins, tmp_path)
    assert first == second == pytest.approx([CASES[name].exact(problem_of(name), 0) for name in STORED], rel=0.05)


def test_a_kernel_by_factors_is_a_martingale_that_keeps_prices_positive():
    prices = np.exp(X[:200, :3])
    problem = Martingale(lambda x: (x - 1).abs().sum(1), prices, order=2, h=1, weight=0.3, nonnegative=True)
    network = rrisk.solve(problem, "neural", polish=False, **QUICK).model()
    moves, chances = (part.detach().numpy() for part in network(torch.tensor(prices), 1.0))
    assert network.kind == "martingale.factors" and np.abs(moves).max() > 1
    assert (chances >= 0).all() and chances.sum(1) == pytest.approx(1)
    assert np.einsum("nk,nkd->nd", chances, moves) == pytest.approx(0, abs=1e-12)
    assert (prices[:, None] + moves)[chances > 0].min() >= -1e-12


def test_training_corrects_the_factors_edges_for_each_maturity():
    """They are taken from the middle one alone."""
    problem = Martingale(lambda x: (x - 100).abs().sum(1), 100 + X[:200, :3], order=2, h=[0.1, 0.3, 1], radius=0.8)
    result = rrisk.solve(problem, "neural", steps=150, progress=False)
    assert all(point.extra["network_margin"] > 0.98 * point.extra["margin"] for point in result.points)


@pytest.mark.parametrize(("payoff", "order"), [(lambda x: x.logsumexp(1), 2), (lambda x: x.abs().sum(1), 3)])
def test_factors_split_together_where_the_payoff_or_the_cost_joins_them(payoff, order):
    module = MODULES["martingale"](Martingale(payoff, Normal(dimension=3), order=order, radius=0.3, samples=256))
    assert module.network.kind == "martingale.anchored"


def test_the_body_sees_correlated_scenarios_decorrelated():
    places = torch.tensor(X @ np.linalg.cholesky(0.7 + 0.3 * np.eye(6)).T)
    chooser = Chooser(torch.nn.Linear(6, Chooser.outputs_for(6)), 6, 6, False)
    chooser.calibrate(places)
    seen = []
    chooser.body.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    chooser(places.float())
    assert np.cov(seen[0].T) == pytest.approx(np.eye(6), abs=0.05)
