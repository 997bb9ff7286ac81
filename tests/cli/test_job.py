import hashlib
import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import rrisk
from tests.cli.jobs import EXACT, LEARNED
from tests.processes import command_line, start

TWO_FITS = (
    *LEARNED,
    "problem.scenarios=256",
    "solver.steps=40",
    "solver.batch_size=128",
    "problem.radius=[0.05,0.2]",
    "checkpoint_seconds=0",
    "compare_exact=false",
)


@pytest.mark.parametrize(
    ("stop", "fit", "method"),
    [("interrupt", 0, "transform"), ("terminate", 1, "penalised"), ("kill", 1, "transform")],
)
def test_resumed_run_equals_an_unbroken_one(cli, no_report, tmp_path, request, stop, fit, method):
    if stop != "interrupt":  # One case shows that polishing repeats too.
        request.getfixturevalue("no_polishing")
    arguments = (*TWO_FITS, f"solver.method={method}", "solver.width=8", "solver.lambda_wait=0", "solver.tau_wait=0")
    process = start(command_line, [*arguments, "output=broken"], tmp_path / "log")
    while not Path(f"broken/checkpoints/fit-{fit}.ckpt").exists():
        assert process.is_alive()
        time.sleep(0.01)
    os.kill(process.pid, signal.SIGINT) if stop == "interrupt" else getattr(process, stop)()
    process.join(120)
    assert process.exitcode not in (0, None) and "Traceback" not in Path("log").read_text()
    with pytest.raises(rrisk.InputError, match="rrisk resume"):
        rrisk.load("broken")
    assert "Resuming" in cli("resume", "broken").stderr
    cli(*arguments, "output=whole")
    resumed, whole = rrisk.load("broken"), rrisk.load("whole")
    assert resumed.points == whole.points
    assert resumed.history.drop(columns="seconds").equals(whole.history.drop(columns="seconds"))


def test_finished_run_is_kept_and_recorded(cli, no_report):
    Path("x.csv").write_text("A,B\n1.5,2\n3,7\n5,1\n")
    cli("data.file=x.csv", "seed=5", "output=run")
    before = Path("run/result.json").read_bytes()
    assert "overwrite=true" in cli("data.file=x.csv", "problem.level=0.5", "output=run", ok=False).stderr
    cli("data.file=x.csv", "solver=neural", "solver.steps=0", "output=run", "overwrite=true", ok=False)
    assert Path("run/result.json").read_bytes() == before and len(rrisk.load("run").tables["scenarios"])
    record = json.loads(Path("run/run.json").read_text())
    assert record["inputs"] == {"x.csv": hashlib.sha256(Path("x.csv").read_bytes()).hexdigest()}
    assert record["seed"] == 5 and record["versions"]["numpy"] == np.__version__
    Path("run/mine.txt").write_text("kept")
    cli(*EXACT, "output=run", "overwrite=true")
    assert Path("run/mine.txt").exists() and Path("run/result.json").read_bytes() != before
    assert not Path("run/.replaced").exists()


def test_nan_stops_the_run_and_keeps_the_last_good_checkpoint(cli, monkeypatch):
    from rrisk.modules import DualTransport

    healthy = DualTransport.objective

    def objective(module, batch):
        return healthy(module, batch) * (np.nan if module.global_step > 30 else 1)

    monkeypatch.setattr(DualTransport, "objective", objective)
    done = cli(*TWO_FITS, "output=run", ok=False)
    assert "became nan" in done.stderr and "last good checkpoint" in done.stderr
    saved = torch.load("run/checkpoints/fit-0.ckpt", weights_only=True)
    assert 0 < saved["global_step"] <= 31 and all(part.isfinite().all() for part in saved["state_dict"].values())


def test_target_gap_and_time_budget():
    problem = rrisk.Aggregation(np.random.default_rng(0).lognormal(size=(500, 2)), level=0.8)
    early = rrisk.solve(problem, "neural", progress=False, target_gap=0.01, batch_size=256)
    assert early.converged and early.points[0].width <= 0.01 and early.history["step"].max() < 400
    late = rrisk.solve(problem, "neural", progress=False, max_seconds=1e-3, steps=10**6, batch_size=256)
    assert late.status == "time_limit" and late.points[0].upper >= early.points[0].lower


def test_loading_runs_nothing_and_names_damage(cli, no_report):
    cli(*EXACT, "output=run")
    Path("run/config.yaml").write_text("_target_: os.mkdir\npath: ran\n")
    assert rrisk.load("run").converged and not Path("ran").exists()
    Path("run/result.json").write_text(Path("run/result.json").read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(rrisk.InputError, match="Upgrade"):
        rrisk.load("run")
