"""`solve` and the command line with the user's own Trainer, network, optimiser, scheduler and callbacks."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import rrisk
from rrisk.cli.config_folders import BUILT_IN
from tests.training.small_problems import make_network
from tests.training.test_modules import QUIET, in_an_empty_folder  # noqa: F401

LOSSES = np.random.default_rng(0).lognormal(sigma=0.5, size=(200, 2))
SMALL = {"batch_size": 128, "progress": False}
JOB = ("data.file=losses.npy", "solver=neural", "solver.steps=24", "solver.batch_size=128", "compare_exact=false")


class Steps(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *arguments):
        self.seen.append(trainer.global_step)


def test_one_trainer_serves_every_fit_from_step_zero():
    problem, steps = rrisk.Aggregation(LOSSES, level=0.9, radius=[0.02, 0.1]), Steps()
    trainer = Trainer(max_steps=20, callbacks=[steps], limit_val_batches=0, **QUIET)
    given = rrisk.solve(problem, "neural", trainer=trainer, **SMALL)
    assert steps.seen == [*range(20), *range(20)]
    assert given.points == rrisk.solve(problem, "neural", steps=20, **SMALL).points
    assert given.details["settings"]["steps"] == 20


def test_early_stopping_starts_afresh_in_each_fit():
    stop = EarlyStopping("val_loss", patience=2, min_delta=1e9)
    problem = rrisk.Aggregation(LOSSES, level=0.9, radius=[0.02, 0.1])
    result = rrisk.solve(problem, "neural", trainer={"callbacks": [stop, ModelCheckpoint()]}, steps=48, **SMALL)
    assert result.history.groupby("stage")["step"].max().tolist() == [12, 12]
    assert sum("A callback ended the fit" in note for note in result.notes) == 2


@pytest.mark.parametrize("limit", [{"max_seconds": 1e-6}, {"trainer": {"max_time": {"microseconds": 1}}}])
def test_a_run_cut_short_says_so(limit):
    result = rrisk.solve(rrisk.Aggregation(LOSSES, level=0.9), "neural", steps=60, **limit, **SMALL)
    assert result.status == "time_limit" and result.history["step"].max() < 60
    assert any("max_seconds" in warning or "max_time" in warning for warning in result.warnings)


@pytest.mark.parametrize("entry", ["python", "command line"])
def test_a_stray_slurm_checkpoint_is_not_loaded(entry, cli, no_report, monkeypatch):
    np.save("losses.npy", LOSSES)
    Path("hpc_ckpt_1.ckpt").write_text("Not a checkpoint.")
    for name, value in {
        "SLURM_NTASKS": "1",
        "SLURM_JOB_NAME": "job",
        "SLURM_PROCID": "0",
        "SLURM_LOCALID": "0",
    }.items():
        monkeypatch.setenv(name, value)
    if entry == "python":
        result = rrisk.solve(rrisk.Aggregation(LOSSES), "neural", steps=24, **SMALL)
    else:
        cli(*JOB, "output=run")
        result = rrisk.load("run")
    assert result.history["step"].max() == 24


def choices(group):
    return [f"{group}={file.stem}" for file in sorted((BUILT_IN / group).glob("*.yaml")) if file.stem != "custom"]


@pytest.mark.parametrize("group", ["network", "optimizer", "scheduler"])
def test_every_choice_of_a_group_changes_the_training(group, cli, no_report):
    np.save("losses.npy", LOSSES)
    losses = set()
    for number, choice in enumerate([f"~{group}", *choices(group)]):
        cli(*JOB, *[choice] * (number > 0), f"output={number}")
        result = rrisk.load(str(number))
        losses.add(tuple(result.history["loss"]))
        assert result.model()(torch.ones(1, 2)).shape == (1, 2)
    assert len(losses) >= len(choices(group)) + (group != "scheduler")  # On a short fit, plateau may stay constant.


def test_the_callbacks_group(cli, no_report):
    np.save("losses.npy", LOSSES)
    cli(*JOB, "callbacks=[early_stopping,best_checkpoint]", "+callbacks.early_stopping.min_delta=1e9", "output=run")
    assert rrisk.load("run").history["step"].max() == 8
    assert len(list(Path("run/checkpoints/lightning").rglob("*.ckpt"))) == 1


def test_a_stored_run_needs_its_own_network_again(cli, no_report):
    np.save("losses.npy", LOSSES)
    cli(*JOB, "network=custom", "network._target_=tests.training.small_problems.make_network", "output=run")
    stored = rrisk.load("run")
    with pytest.raises(rrisk.InputError, match=r"make_network.*result\.model\(network="):
        stored.model()
    live = rrisk.solve(rrisk.Aggregation(LOSSES), "neural", network=make_network, steps=24, **SMALL)
    assert torch.equal(stored.model(network=make_network)(torch.ones(1, 2)), live.model()(torch.ones(1, 2)))


def test_mixed_precision_with_clipped_gradients():
    problem = rrisk.Aggregation(np.random.default_rng(0).lognormal(size=(64, 2)), level=0.8)
    trainer = {"precision": "bf16-mixed", "gradient_clip_val": 1.0}
    (point,) = rrisk.solve(problem, "neural", trainer=trainer, steps=10, batch_size=64, progress=False).points
    assert point.lower - 1e-9 <= rrisk.solve(problem, "exact").points[0].value <= point.upper + 1e-9
