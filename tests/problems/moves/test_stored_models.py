"""Release 0.1.0 stored these networks, with their outputs. They hold parts that are no longer fitted."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from rrisk import Martingale
from rrisk.core.result import SavedModel
from rrisk.modules import MartingaleKernel
from rrisk.training.networks import rebuild
from tests.problems.moves.test_modules import fit


def stored(name):
    arrays = dict(np.load(Path(__file__).parent / "stored" / f"{name}.npz"))
    kind, spec, x, outputs = (arrays.pop(key) for key in ("kind", "spec", "x", "outputs"))
    return SavedModel(str(kind), json.loads(str(spec)), arrays), torch.tensor(x), outputs


@pytest.mark.parametrize("name", ["shift", "martingale", "factors"])
@torch.no_grad()
def test_a_stored_network_gives_the_outputs_of_its_release(name):
    saved, x, outputs = stored(name)
    network = rebuild(rebuild(saved).saved())
    found = network(x) if name == "shift" else torch.cat([part.flatten(1) for part in network(x, 1.0)], 1)
    assert found.numpy() == pytest.approx(outputs, rel=1e-5, abs=1e-7)
    if name != "factors":  # Both kinds of cliff are among them.
        assert {"normals", "bends"} <= {key.rpartition(".")[2] for key in saved.arrays}


def test_a_checkpoint_of_a_kernel_by_factors_goes_on_training():
    saved, x, _ = stored("factors")
    problem = Martingale(lambda x: x.abs().sum(1), x.numpy(), order=2, h=1, weight=0.3)
    module = MartingaleKernel(problem, width=4, depth=1, polish=False)
    state = {f"network.{key}": torch.tensor(array) for key, array in saved.arrays.items()}
    module.on_load_checkpoint({"state_dict": state})
    module.load_state_dict(state)
    fit(module, 5)
    # Each factor splits to ±1 / (2 weight), if it lies between them.
    exact = 0.3 * ((1 / 0.6 - x.abs()).relu() ** 2).sum(1).mean().item()
    assert module.certify().points[0].extra["margin"] == pytest.approx(exact, rel=0.01)
