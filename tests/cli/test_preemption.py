"""Batch jobs that are stopped or requeued. experiments/platform/slurm.py tries the same on a real Slurm."""

import signal
from pathlib import Path

import pytest

import rrisk
from rrisk.cli.preemption import giving_up_as_exit
from rrisk.training.supervisor import Supervisor

JOB = ("problem.scenarios=64", "solver.steps=12", "solver.batch_size=64", "checkpoint_seconds=0", "compare_exact=false")


@pytest.fixture
def after_first_checkpoint(monkeypatch, no_report, no_polishing):
    """A list of signals, which this process gets once, when a fit has saved."""
    signals = []
    save = Supervisor._save

    def save_and_signal(supervisor, trainer):
        save(supervisor, trainer)
        while signals:
            signal.raise_signal(signals.pop(0))

    monkeypatch.setattr(Supervisor, "_save", save_and_signal)
    return signals


@pytest.mark.parametrize("place", [(), ("output=outputs/run", "overwrite=true")])
def test_a_requeued_job_resumes(cli, after_first_checkpoint, monkeypatch, place):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    after_first_checkpoint.append(signal.SIGTERM)
    assert cli(*JOB, *place, ok=False).returncode == 143
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "Resuming" in cli(*JOB, *place).stderr
    assert "had finished" in cli(*JOB, *place).stdout
    (folder,) = Path("outputs").iterdir()
    assert rrisk.load(folder).history["step"].tolist() == [2, 4, 6, 8, 10, 12]
    monkeypatch.setenv("SLURM_JOB_ID", "42")  # Another job starts afresh.
    after_first_checkpoint.append(signal.SIGTERM)
    assert "Resuming" not in cli(*JOB, *place, ok=False).stderr


def test_a_job_that_submitit_gives_up_says_how_to_go_on(cli, after_first_checkpoint, monkeypatch, request):
    from submitit.core.utils import UncompletedJobError

    def give_up(number, frame):
        raise UncompletedJobError("Job not requeued because: timed-out too many times.")

    def launch():
        signal.signal(signal.SIGTERM, lambda number, frame: None)  # Submitit waits for its own signal.
        return giving_up_as_exit()

    before = signal.signal(signal.SIGUSR2, give_up)
    request.addfinalizer(lambda: signal.signal(signal.SIGUSR2, before))
    monkeypatch.setattr("rrisk.cli.launch.giving_up_as_exit", launch)
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    after_first_checkpoint.extend([signal.SIGTERM, signal.SIGUSR2])
    told = cli("-m", *JOB, "output=sweep", ok=False).stderr
    assert "timed-out too many times. Go on with: rrisk resume sweep" in told and "Traceback" not in told


def test_a_sweep_whose_job_was_cancelled_ends_with_a_message(cli, monkeypatch):
    from submitit.core.utils import UncompletedJobError

    def cancelled(*arguments, **options):
        raise UncompletedJobError("Job 7 has not produced any output (state: CANCELLED)\nError stream produced:")

    monkeypatch.setattr("submitit.AutoExecutor.map_array", cancelled)
    told = cli("-m", "hydra/launcher=submitit_local", *JOB, ok=False).stderr
    assert "CANCELLED" in told and "rrisk resume" in told
