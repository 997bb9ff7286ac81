import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from rrisk.io.exposures import read_exposures

import rrisk
from rrisk.distributions.cva_examples import FXForward
from rrisk.problems.cva import DefaultCurve, Expectation
from rrisk.problems.cva.module import StreamedDual
from tests.ddp import on_two_ranks

INF = np.inf
QUICK = {"steps": 150, "batch_size": 256}


def forward(**arguments):
    return rrisk.CVA(FXForward(steps=5), paths=3000, hazard=0.04, stress_curve=False, **arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"constraints": [Expectation("exchange_rate", 1001, 0.5, stopped=True)]},
        {"reference": 0.5, "own_default": DefaultCurve(hazard=0.02)},
    ],
    ids=["plain", "constrained", "bilateral copula"],
)
@pytest.mark.parametrize("polish_passes", [0, 150])
def test_brackets_hold_the_exact_value_and_close_with_polishing(arguments, polish_passes):
    problem = forward(theta=[-INF, -1e-4, 0, 1e-3, INF], eta=0.2, **arguments)
    streamed = rrisk.solve(problem, "neural", progress=False, polish_passes=polish_passes, **QUICK)
    for point, exact in zip(streamed.points, rrisk.solve(problem).points, strict=True):
        assert point.lower_basis == "estimate" or point.lower <= exact.value + 1e-6
        assert point.upper_basis == "estimate" or point.upper >= exact.value - 1e-6
        assert point.extra["marginal_error"] < 1e-9
        assert not polish_passes or point.value == pytest.approx(exact.value, rel=1e-4, abs=0.05)
    assert streamed.converged == bool(polish_passes)


def small_network(inputs, outputs):
    return torch.nn.Sequential(torch.nn.Linear(inputs, 16), torch.nn.Tanh(), torch.nn.Linear(16, outputs))


def test_training_alone_comes_within_half_a_percent(solved):
    values = np.random.default_rng(0).standard_normal((4000, 5)).cumsum(1)
    learned = solved(values, "neural", {"polish_passes": 0}, stress=[0.5, 0.9])
    for point, exact in zip(learned.points, solved(values, stress=[0.5, 0.9]).points, strict=True):
        assert point.extra["learned_cva"] == point.value == pytest.approx(exact.value, rel=5e-3)


@pytest.mark.parametrize(
    "parts", [{"optimizer": partial(torch.optim.AdamW, lr=0.05)}, {"network": small_network}], ids=["AdamW", "network"]
)
def test_under_a_plain_trainer_it_is_training_that_closes_the_bracket(parts):
    values = np.random.default_rng(0).standard_normal((1000, 4)).cumsum(1)
    problem = rrisk.CVA(values, dates=[1, 2, 3, 4], hazard=0.05, theta=INF, stress_curve=False)
    (exact,) = rrisk.solve(problem).points
    module = pickle.loads(pickle.dumps(StreamedDual(problem, polish_passes=0, batch_size=512, **parts)))
    assert not module.certify().points[0].certified
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    Trainer(max_steps=300, **quiet).fit(module, datamodule=module.datamodule())
    (point,) = module.certify().points
    assert point.certified and point.lower <= exact.value <= point.upper
    assert module.monitor()["attained"] == pytest.approx(point.value)
    law = module(*module.datamodule().batch(0))[0].detach()
    assert law.mean(0).tolist() == pytest.approx(problem.curve, abs=0.05)


def test_at_the_reference_there_is_nothing_to_learn():
    with pytest.raises(rrisk.InputError, match="nothing to learn"):
        StreamedDual(forward(theta=0)).datamodule()
    (point,) = rrisk.solve(forward(theta=0), "neural", network=small_network).points
    assert point.certified and point.value == pytest.approx(point.reference)


def test_a_mapped_cube_is_never_loaded_whole(tmp_path, solved):
    values = np.random.default_rng(0).standard_normal((200_000, 20), dtype=np.float32)
    np.save(tmp_path / "cube.npy", values)
    solved(values[:50], "neural", {"steps": 1}, theta=1)  # Imports stay out of the count.
    tracemalloc.start()
    problem = rrisk.CVA(read_exposures(tmp_path / "cube.npy"), dates=range(1, 21), hazard=0.02, theta=1)
    result = rrisk.solve(problem, "neural", progress=False, steps=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < values.nbytes / 2


def test_auto_streams_what_would_not_fit():
    problem = rrisk.CVA(FXForward(), paths=10**11, hazard=0.04)
    assert rrisk.solving.chosen_solver(problem, "auto") == "neural"
    with pytest.raises(rrisk.InputError, match=r"GB.*solver=neural"):
        rrisk.solve(problem, "exact")


def learn(trainer):
    (point,) = rrisk.solve(forward(theta=1e-4), "neural", trainer=trainer, progress=False, **QUICK).points
    return point.extra["learned_cva"], point.value


def test_two_ranks_learn_one_dual(tmp_path):
    first, second = on_two_ranks(learn, tmp_path)
    exact = rrisk.solve(forward(theta=1e-4)).points[0].value
    assert first == second
    assert first[0] == pytest.approx(exact, rel=0.03)
    assert first[1] == pytest.approx(exact, rel=1e-8)
