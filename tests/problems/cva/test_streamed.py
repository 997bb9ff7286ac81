import tracemalloc

import numpy as np
import pytest

import rrisk
from rrisk.distributions.cva_examples import FXForward
from rrisk.io.exposures import read_exposures
from rrisk.problems.cva import DefaultCurve, Expectation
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


def test_training_alone_comes_within_half_a_percent(solved):
    values = np.random.default_rng(0).standard_normal((4000, 5)).cumsum(1)
    learned = solved(values, "neural", {"polish_passes": 0}, stress=[0.5, 0.9])
    for point, exact in zip(learned.points, solved(values, stress=[0.5, 0.9]).points, strict=True):
        assert point.extra["learned_cva"] == point.value == pytest.approx(exact.value, rel=5e-3)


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
