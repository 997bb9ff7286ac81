"""Networks on hard payoffs, against exact margins on scenarios that they were not trained on."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import rrisk
from experiments.black_box import transport
from experiments.black_box.transport import book, convex_trigger, spread_on_line, trigger
from rrisk import Shift
from rrisk.core.stored_results import save
from rrisk.problems.moves.imitation import GatedHeads
from rrisk.training.networks import _KINDS
from tests.ddp import on_two_ranks
from tests.problems.moves.test_black_box import SHAPES, X
from tests.problems.moves.test_modules import MODULES, QUIET

CASES = {
    "ellipsoid": transport.shift("", False, 6, *trigger(SHAPES["ellipsoid"]), 0.3),
    "martingale, orthant": transport.martingale("", False, 6, *convex_trigger(SHAPES["turned orthant"]), 0.3),
    "martingale, book": transport.martingale("", False, 3, *book(3, 1, spread_on_line), 0.5),
}


def problem_of(name):
    return replace(CASES[name].problem(), samples=1024)


def outputs(network, problem):
    with torch.no_grad():
        return network(torch.tensor(X[:, : problem.reference.dimension]), *[1.0] * (problem.family == "martingale"))


@pytest.mark.parametrize("name", CASES)
def test_polishing_attains_the_exact_margin_from_a_poor_network(name):
    problem = problem_of(name)
    (point,) = rrisk.solve(problem, "neural", steps=5, progress=False).points
    assert 0.98 < point.extra["margin"] / CASES[name].exact(problem, 0) < 1.001


def test_imitation_leads_a_network_across_flat_ground_in_the_users_units():
    function, gains = trigger(SHAPES["ellipsoid"])
    x = (X - X.mean(0)) / X.std(0)
    units = np.geomspace(1e-3, 1e6, 6)
    problem = Shift(lambda y: function(y / y.new_tensor(units)), x * units, radius=0.3, norm="standardised")
    (point,) = rrisk.solve(problem, "neural", polish=False, steps=150, progress=False).points
    gain = gains(x)
    assert 0.75 < point.extra["margin"] / transport.in_ball(lambda cost: gain(cost).mean(), 0.3) < 1.002


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_and_a_stored_model_hold_the_whole_network(name, tmp_path):
    problem = problem_of(name)
    module = MODULES[problem.family](problem, polish=False)
    checkpoint = ModelCheckpoint(tmp_path, save_last=True)
    options = {**QUIET, "enable_checkpointing": True, "callbacks": [checkpoint], "limit_val_batches": 0}
    Trainer(max_epochs=1, limit_train_batches=40, **options).fit(module, datamodule=module.datamodule())
    result = module.certify()
    restored = type(module).load_from_checkpoint(checkpoint.last_model_path, problem=problem).certify()
    assert restored.points[0].value == result.points[0].value
    assert result.points[0].extra["margin"] > 0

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
    options = {"trainer": trainer, "steps": 15, "progress": False}
    shift = rrisk.solve(problem_of("ellipsoid"), "neural", **options)
    martingale = rrisk.solve(problem_of("martingale, orthant"), "neural", polish=False, **options)
    return [result.points[0].extra[key] for result in (shift, martingale) for key in ("margin", "network_margin")]


def test_two_ranks_learn_and_polish_alike(tmp_path):
    first, second = on_two_ranks(margins, tmp_path)
    assert first == second and first[0] == pytest.approx(CASES["ellipsoid"].exact(problem_of("ellipsoid"), 0), rel=0.02)


def test_the_body_sees_correlated_scenarios_decorrelated():
    places = torch.tensor(X @ np.linalg.cholesky(0.7 + 0.3 * np.eye(6)).T)
    chooser = GatedHeads(torch.nn.Linear(6, GatedHeads.outputs_for(6)), 6, 6, False)
    chooser.calibrate(places)
    seen = []
    chooser.body.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    chooser(places.float())
    assert np.cov(seen[0].T) == pytest.approx(np.eye(6), abs=0.05)
