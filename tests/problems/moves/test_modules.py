"""Polishing mends a poor network, so these tests look at the network alone."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from rrisk import InputError, Martingale, Shift, solve
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.payoffs import BullSpread, Call, MaxCall, MinPut
from rrisk.problems.martingale.module import MartingaleKernel
from rrisk.problems.moves.result import staying
from rrisk.problems.shift.module import MongeShift
from tests.problems.shift.oracles import LINE

PAIR = Normal(1, 0.2, dimension=2)
MODULES = {"shift": MongeShift, "martingale": MartingaleKernel}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def own_network(inputs, outputs):
    return torch.nn.Sequential(torch.nn.Linear(inputs, 32), torch.nn.Tanh(), torch.nn.Linear(32, outputs))


def fit(module, steps):
    Trainer(max_steps=steps, limit_val_batches=0, **QUIET).fit(module, datamodule=module.datamodule())


def figures(module):
    with torch.no_grad():
        return module.monitor()


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Shift(MaxCall(), PAIR, h=0.2, samples=256), {}),
        (Shift(Call(), Normal(1, 0.2), radius=0.05, keep_mean=True, samples=256), {}),
        (Shift(BullSpread(), Lognormal(), h=0.1, power=4, side="best", samples=256), {}),
        (Shift(Call(), Normal(1, 0.2), radius=0.05, samples=256), {"network": own_network}),
        (Martingale(MaxCall(), PAIR, samples=256), {}),
        (Martingale(BullSpread(), Lognormal(), radius=0.2, side="best", samples=256), {}),
        (Martingale(MinPut(), PAIR, power=6, kernel="two_point", samples=256), {}),
        (Martingale(Call(), Normal(1, 0.2), samples=256), {"network": own_network, "learning_rate": 0.03}),
    ],
)
def test_training_takes_the_network_to_most_of_the_exact_margin(problem, options):
    exact = solve(problem, "exact").points[0]
    module = MODULES[problem.family](problem, polish=False, **options)
    assert module.certify().points[0].extra["margin"] / exact.extra["margin"] < 0.7
    fit(module, 150)
    point = module.certify().points[0]
    assert 0.9 < point.extra["margin"] / exact.extra["margin"] <= 1
    logged = figures(module)
    assert logged["attained"] == pytest.approx(point.value, abs=1e-3 * abs(exact.extra["margin"]))
    assert logged["dual"] == pytest.approx(exact.value, abs=1e-2 * abs(exact.extra["margin"]))


def test_one_network_learns_every_maturity():
    problem = Martingale(Call(), Normal(1, 0.2), h=[0.01, 0.03, 0.1, 0.3], samples=256)
    result = solve(problem, "neural", steps=150, progress=False)
    assert len(result.models) == 1
    assert all(point.extra["network_margin"] > 0.9 * point.extra["margin"] for point in result.points)


@pytest.mark.parametrize("family", [Shift, Martingale])
def test_without_a_dual_side_the_gap_still_falls(family):
    problem = family(lambda x: x.logsumexp(1), Normal(dimension=3), radius=0.3, h=1, samples=256)
    module = MODULES[problem.family](problem)
    before = figures(module)
    fit(module, 100)
    after = figures(module)
    assert "dual" not in after and 0 < after["gap"] < before["gap"] / 3


def test_certify_leaves_the_weights_alone():
    module = MongeShift(Shift(Call(), LINE, radius=1e-3, keep_mean=True), polish=False)
    moves = module(torch.tensor(LINE)).detach().numpy()
    assert module.certify().points == module.certify().points
    assert np.array_equal(moves, module(torch.tensor(LINE)).detach().numpy())


def test_a_users_network_is_trained_even_on_a_few_atoms():
    result = solve(Shift(Call(), LINE), "neural", network=own_network, steps=5, progress=False)
    assert len(result.history) and isinstance(result.model().layers[1], torch.nn.Tanh)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Shift(Call(), LINE, radius=[1, 2]), "one radius"),
        (Shift(Call(), LINE, side="both"), "one side"),
        (Martingale(Call(), LINE, h=[1, 2]), "one h"),
        (Shift(Call(), LINE, radius=0), "nothing may move"),
        (Martingale(lambda x: x[:, 0].exp(), LINE), "outgrows"),
        (Shift(Call(), LINE, field="gradient"), "no field to learn"),
        (Shift(Call(), LINE, moments=[{"function": "square", "at_most": 1}]), "no field to learn"),
    ],
)
def test_a_module_says_what_it_cannot_take(problem, message):
    with pytest.raises(InputError, match=message):
        MODULES[problem.family](problem)


@pytest.mark.parametrize("family", [Shift, Martingale])
def test_a_failed_search_leaves_the_networks_model(family, monkeypatch):
    problem = family(lambda x: x.logsumexp(1), Normal(dimension=3), radius=0.3, h=1, samples=256)
    module = MODULES[problem.family](problem)
    fit(module, 30)
    monkeypatch.setattr("rrisk.problems.moves.repair.optimise", lambda task, *_: staying(task))
    (point,) = module.certify().points
    assert point.extra["margin"] == point.extra["network_margin"] > 0
