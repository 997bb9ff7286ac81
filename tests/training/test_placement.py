"""Precisions, strategies and launchers each work, or are refused clearly."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities import rank_zero_only

import rrisk
from rrisk.functions.payoffs import MaxCall
from rrisk.training.settings import Runtime
from rrisk.training.trainers import Trainers
from tests.processes import start
from tests.training.small_problems import PROBLEMS, exact_point, small_module
from tests.training.test_modules import QUIET, in_an_empty_folder  # noqa: F401

SHORT = {"steps": 4, "batch_size": 64, "progress": False, "polish": False, "direct_atoms": 0}
TWO_FITS = rrisk.Shift(MaxCall(), np.random.default_rng(0).lognormal(size=(300, 2)), radius=[0.1, 0.2])


@pytest.mark.parametrize(("name", "precision"), [("StreamedDual", "64-true"), ("MongeShift", "bf16-mixed")])
def test_a_precision_that_works_keeps_the_bounds(name, precision):
    (point,) = rrisk.solve(PROBLEMS[name](), "neural", trainer={"precision": precision}, steps=4, progress=False).points
    assert point.lower - 1e-6 <= exact_point(name).value <= point.upper + 1e-6


@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "16-true"])
def test_other_precisions_are_refused_before_they_touch_the_weights(precision):
    module = small_module("MongeShift")
    types = [each.dtype for each in module.state_dict().values()]
    with pytest.raises(rrisk.InputError, match=f"precision={precision}.*32-true"):
        Trainer(max_steps=1, precision=precision, **QUIET).fit(module, datamodule=module.datamodule())
    assert [each.dtype for each in module.state_dict().values()] == types


def test_mps_is_refused(monkeypatch):
    monkeypatch.setattr(SingleDeviceStrategy, "root_device", property(lambda self: torch.device("mps")))
    with pytest.raises(rrisk.InputError, match=r"MPS has no float64.*accelerator='cpu'"):
        rrisk.solve(TWO_FITS, "neural", **SHORT)


def test_a_trainer_that_would_load_a_stray_checkpoint_is_refused(monkeypatch):
    trainer = Trainer(**QUIET)
    Path("hpc_ckpt_1.ckpt").touch()
    monkeypatch.setenv("SLURM_NTASKS", "1")
    with pytest.raises(rrisk.InputError, match=r"hpc_ckpt_1\.ckpt.*default_root_dir"):
        rrisk.solve(TWO_FITS, "neural", trainer=trainer, **SHORT)


def test_a_strategy_object_serves_every_fit_and_run():
    options = {"strategy": SingleDeviceStrategy("cpu")}
    plain = rrisk.solve(TWO_FITS, "neural", **SHORT)
    for _ in range(2):
        assert rrisk.solve(TWO_FITS, "neural", trainer=options, **SHORT).points == plain.points


def forked_fits():
    alone = rrisk.solve(TWO_FITS, "neural", **SHORT)
    options = {"strategy": DDPStrategy(start_method="fork"), "devices": 2}
    forked = rrisk.solve(TWO_FITS, "neural", trainer=options, **SHORT)
    assert forked.history["attained"].tolist() == pytest.approx(alone.history["attained"].tolist(), rel=1e-4)
    assert [point.value for point in forked.points] == pytest.approx([point.value for point in alone.points], rel=1e-4)
    trainer = Trainer(strategy="ddp_fork", devices=2, limit_val_batches=0, **QUIET)
    late = rrisk.solve(TWO_FITS, "neural", trainer=trainer, max_seconds=1e-6, **SHORT)
    assert late.status == "time_limit" and late.history["stage"].nunique() == 2


def test_history_and_status_come_back_from_forked_ranks():
    process = start(forked_fits, MASTER_ADDR="127.0.0.1")
    process.join(240)
    process.kill()
    assert process.exitcode == 0


@pytest.mark.parametrize("job_name", ["job", "interactive", "bash"])
def test_srun_tasks_get_their_true_ranks(monkeypatch, job_name):
    """The variables are those of `srun -n 2`. experiments/platform/slurm.py runs the real thing."""
    variables = {"NTASKS": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 1, "PROCID": 1, "LOCALID": 1, "JOB_NAME": job_name}
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(rank_zero_only, "rank", 0)  # A Trainer sets it for good.
    shared = Trainers(Runtime(trainer={"strategy": "ddp", "devices": 2})).next(1)
    assert (shared.global_rank, shared.local_rank, shared.world_size) == (1, 1, 2)
    with pytest.raises(rrisk.InputError, match="--ntasks-per-node=3"):
        shared.strategy.cluster_environment.validate_settings(3, 1)
    assert Trainers(Runtime()).next(1).world_size == 1
