"""Each public module with networks and optimisers that it was not tuned for, for 600 steps under a plain Trainer."""

import sys
from functools import partial

import torch
from lightning.pytorch import Trainer
from torch import nn

from experiments.measure import show, target
from rrisk.networks import MLP, Fourier, Residual
from rrisk.training.trainers import quiet_lightning
from tests.training.small_problems import PROBLEMS, exact_point, small_module


def regularised(inputs, outputs):
    hidden = [nn.Linear(inputs, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Dropout(0.1)]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


PAIRS = {
    "narrow tanh, Adam": (MLP(16, 1, "tanh"), torch.optim.Adam),
    "deep ReLU, AdamW at 0.001": (MLP(64, 5, "relu"), partial(torch.optim.AdamW, lr=0.001)),
    "residual, NAdam": (Residual(32), torch.optim.NAdam),
    "Fourier, RMSprop": (Fourier(), torch.optim.RMSprop),
    "batch norm and dropout, the default optimiser": (regularised, None),
}


def errors(name):
    """How far each side of the bracket is from the exact value, as a share of the exact margin."""
    exact = exact_point(name)
    for label, (network, optimizer) in PAIRS.items():
        module = small_module(name, network=network, optimizer=optimizer)
        with quiet_lightning():
            options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            trainer = Trainer(max_steps=600, limit_val_batches=0, enable_model_summary=False, **options)
            trainer.fit(module, datamodule=module.datamodule())
        point = module.certify().points[0]
        error = max(point.upper - exact.value, exact.value - point.lower) / abs(exact.value - exact.reference)
        yield target(f"{name}: {label}", "5%", f"{error:.2%}", error <= 0.05)


if __name__ == "__main__":
    torch.set_num_threads(1)
    show("Own networks", [row for name in sys.argv[1:] or PROBLEMS for row in errors(name)])
