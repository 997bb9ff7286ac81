"""Every module trains and certifies on a device that is not the CPU, and its steps never wait for that device."""

import traceback
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

import rrisk
from rrisk import modules
from rrisk.functions import costs, measures
from rrisk.functions.losses import Custom
from rrisk.training.trainers import quiet_lightning
from tests.simulated_device import NAME, host_copies, on_simulated_device, trainer_options
from tests.training.small_problems import PROBLEMS, make_network
from tests.training.test_modules import QUIET

LOSSES = np.random.default_rng(0).lognormal(sigma=0.5, size=(24, 2))
SHARES = torch.tensor([0.3, 0.7])


def holds_a_tensor(x):
    return (x @ SHARES - 1).relu()


class Surrogate(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 1)
        self.layer.load_state_dict({"weight": SHARES[None], "bias": -torch.ones(1)})

    def forward(self, x):
        return self.layer(x).relu()


class OwnCost(costs.Cost):
    def of(self, differences):
        return differences.abs() @ SHARES


def fills_its_own_tensor(x):
    total = -torch.ones(len(x), dtype=x.dtype)
    for column in range(2):
        total += SHARES[column] * x[:, column]
    return total.relu()


def through_numpy(x):
    return torch.from_numpy(np.maximum(x.numpy() @ SHARES.numpy() - 1, 0))


def corner_or_ball(x):
    return ((x > 1.6).all(1) | ((x - x.new_tensor([2.5, 0.0])).norm(dim=1) < 1)).to(x.dtype)


def straddles(x):
    return (x - 1).abs().sum(1)


def own_measure(losses, weights):
    return (weights * (losses * torch.ones(1)).exp()).sum().log()


# Each is a module, its problem and its options. Beside the standard ones, they reach every other kind of step.
CASES = {
    **{name: (name, problem, {}) for name, problem in PROBLEMS.items()},
    "aggregation, nn.Module": ("DualTransport", lambda: rrisk.Aggregation(LOSSES, loss=Surrogate(), level=0.8), {}),
    "aggregation, paper": (
        "DualTransport",
        lambda: rrisk.Aggregation(LOSSES, loss=holds_a_tensor, cost=OwnCost(), level=0.8),
        {"solver": "paper", "lambda_wait": 0, "lambda_every": 2, "tau_wait": 0, "tau_every": 2},
    ),
    "shift, nn.Module": ("MongeShift", lambda: rrisk.Shift(Surrogate(), LOSSES, radius=0.1), {}),
    "martingale, tensor": ("MartingaleKernel", lambda: rrisk.Martingale(holds_a_tensor, LOSSES, radius=0.1), {}),
    "shift, cliffs": ("MongeShift", lambda: rrisk.Shift(corner_or_ball, LOSSES, radius=0.3), {}),
    "martingale, cliffs": ("MartingaleKernel", lambda: rrisk.Martingale(corner_or_ball, LOSSES, radius=0.5), {}),
    "martingale, factors": ("MartingaleKernel", lambda: rrisk.Martingale(straddles, LOSSES, order=2, radius=0.3), {}),
    "sharing, own measure": (
        "RiskAllocator",
        lambda: rrisk.Sharing(LOSSES, [measures.Custom(own_measure), measures.Spectral([1, 2, 3])]),
        {},
    ),
    "sharing, paper": ("RiskAllocator", PROBLEMS["RiskAllocator"], {"solver": "paper"}),
}


class CopiesInSteps(Callback):
    """A module's own callbacks come later in the list, so a step is watched up to the start of the next."""

    def __init__(self):
        self.found = set()

    def on_train_batch_start(self, trainer, module, batch, index):
        if index > 1:
            self.found.update(host_copies)
        host_copies.clear()


def fitted(case, options):
    name, problem, settings = CASES[case]
    with quiet_lightning():
        module = getattr(modules, name)(problem(), batch_size=32, **settings)
        module.supervisor.on_train_batch_start = lambda *arguments: None  # Its checks may copy. The last one stays.
        if not options or case not in PROBLEMS:
            module.monitor = dict
        watcher = CopiesInSteps()
        trainer = Trainer(max_epochs=1, limit_train_batches=5, callbacks=[watcher], **QUIET, **options)
        trainer.fit(module, datamodule=module.datamodule())
    return module, watcher.found


def on_device(case):
    module, copies = fitted(case, trainer_options())
    twin = fitted(case, {})[0]
    assert module.supervisor.rows[-1]["loss"] == pytest.approx(twin.supervisor.rows[-1]["loss"], rel=1e-3)
    assert not copies, f"A step copies to the host at {sorted(copies)}."
    if case in ("RiskAllocator", "StreamedDual"):
        assert module.certify().points[0].value == pytest.approx(twin.certify().points[0].value, rel=1e-4)


def solved(problem, most):
    """`solve` also prepares and polishes on the device. The margin is near the `most` that any model gains."""
    options = {"trainer": trainer_options(), "network": make_network, "steps": 3, "batch_size": 32, "progress": False}
    (point,) = rrisk.solve(problem, "neural", **options).points
    assert point.lower_basis == "proven"
    assert most / 2 < point.value - point.reference <= most * (1 + 1e-6), (point, most)


def users_functions():
    network = Surrogate()
    moved = Surrogate().to(NAME)
    x = torch.tensor(LOSSES)
    expected = np.maximum(LOSSES @ SHARES.numpy() - 1, 0)
    for function in (holds_a_tensor, network, moved, fills_its_own_tensor, through_numpy):
        for device in (NAME, "cpu", NAME):
            values = Custom(function)(x.to(device))
            assert values.device.type == device and values.dtype == torch.float64
            assert values.tolist() == pytest.approx(expected, abs=1e-12)
    assert network.layer.weight.is_cpu and moved.layer.weight.device.type == NAME
    with pytest.raises(RuntimeError, match="same device"):
        x.to(NAME) @ x.T
    host_copies.clear()
    x.to(NAME).sum().item()
    assert host_copies.total() == 1


def failures():
    slope = SHARES.norm().item()
    # With any dependence allowed, the worst ES is that of the sorted columns.
    aggregation = rrisk.Aggregation(LOSSES, loss=Surrogate(), level=0.75, radius=100)
    worst, reference = (np.sort(rows @ SHARES.numpy())[-6:].mean() for rows in (np.sort(LOSSES, axis=0), LOSSES))
    checks = {
        "functions": users_functions,
        **{case: partial(on_device, case) for case in CASES},
        "solved shift": partial(solved, rrisk.Shift(Surrogate(), LOSSES, radius=0.1), 0.1 * slope),
        "solved martingale": partial(solved, rrisk.Martingale(holds_a_tensor, LOSSES, h=1, radius=1), slope / 2),
        "solved aggregation": partial(solved, aggregation, worst - reference),
    }
    found = []
    for name, check in checks.items():
        try:
            check()
        except Exception:
            found.append(f"{name}: {traceback.format_exc()}")
    return "\n".join(found)


def test_modules_and_users_functions_on_a_device(tmp_path):
    """One test, so that a parallel run starts the process once."""
    if found := on_simulated_device(failures, tmp_path):
        pytest.fail(found, pytrace=False)
