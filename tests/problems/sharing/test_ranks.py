"""Apart from the other tests, since each rank imports this file."""

import numpy as np
import pytest
import torch

import rrisk
from rrisk.functions.measures import Entropic, ExpectedShortfall
from rrisk.problems.sharing.module import RiskAllocator
from tests.ddp import on_two_ranks

LOSSES = np.random.default_rng(0).lognormal(size=500)
PAIR = [ExpectedShortfall(0.9), Entropic(2)]


def train_both(trainer):
    """The objectives along short runs, and the allocations at their ends."""
    found = {}
    for solver, settings in (("neural", {"polish_steps": 0}), ("paper", {"ensemble": 1, "width": 8})):
        settings |= {"steps": 12, "batch_size": 32, "learning_rate": 0.01}
        result = rrisk.solve(rrisk.Sharing(LOSSES, PAIR), solver, trainer=trainer, progress=False, **settings)
        found[solver] = np.append(result.history["loss"], result.model()([0.5, 2, 10]))
    return found


def test_two_ranks_optimise_the_risk_of_the_global_batch(tmp_path):
    alone = train_both({})
    for rank in on_two_ranks(train_both, tmp_path):
        assert rank["neural"] == pytest.approx(alone["neural"], rel=1e-6)  # The history is averaged in float32.
        assert rank["paper"] == pytest.approx(alone["paper"], rel=1e-3)

    # The test can tell: the mean of the two halves' risks is off by a hundred times that tolerance.
    module = RiskAllocator(rrisk.Sharing(LOSSES, PAIR))
    losses, weights = map(torch.from_numpy, module.draw(np.random.default_rng(0), 32))
    halves = [module.objective((losses[rank::2], weights[rank::2])).item() for rank in (0, 1)]
    assert np.mean(halves) != pytest.approx(module.objective((losses, weights)).item(), rel=1e-4)
