"""What a full disk, a read-only install, another system or a signal does to a run."""

import errno
import hashlib
import json
import os
import signal
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

import rrisk
from tests.cli.jobs import EXACT, LEARNED
from tests.processes import command_line, start

ROOT = Path(rrisk.__file__).parents[1]


@pytest.mark.parametrize(
    ("job", "file"), [(EXACT, "scenarios.csv"), ((*LEARNED, "solver.steps=40", "checkpoint_seconds=0"), "fit-0.ckpt")]
)
def test_a_full_disk_names_the_file(cli, monkeypatch, job, file):
    def sync(descriptor):
        if any(Path("run").rglob(f".{file}.partial")):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    done = cli(*job, "output=run", ok=False)
    assert file in done.stderr and "Free some space" in done.stderr and "Errno" not in done.stderr


def test_loops_compile_with_no_folder_for_the_cache(monkeypatch):
    from numba.core.caching import CacheImpl

    from rrisk.core.compiled import compiled

    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    assert compiled(lambda x: x + 1)(1) == 2
    sources = {file.name for file in (ROOT / "rrisk").rglob("*.py") if "cache=True" in file.read_text(encoding="utf-8")}
    assert sources == {"compiled.py"}


def test_submitit_is_refused_where_it_has_no_signals(cli, monkeypatch):
    monkeypatch.delattr(signal, "SIGKILL", raising=False)
    done = cli("-m", *EXACT, "seed=0,1", "hydra/launcher=submitit_local", ok=False)
    assert done.returncode == 2 and "hydra/launcher=joblib" in done.stderr


def _solving_in_compiled_code(arguments, log):
    import rrisk.cli.job

    def solve(*_):
        Path(log).with_name("started").touch()
        hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)  # Like HiGHS, it looks for no signal.

    rrisk.cli.job.run_solver = solve
    command_line(arguments, log)


def test_sigterm_ends_an_exact_solve_that_is_in_compiled_code(tmp_path):
    process = start(_solving_in_compiled_code, [*EXACT, f"output={tmp_path / 'run'}"], tmp_path / "log")
    while not (tmp_path / "started").exists():
        assert process.is_alive()
        time.sleep(0.01)
    time.sleep(0.2)
    process.terminate()
    process.join(60)
    process.kill()
    assert process.exitcode == 128 + signal.SIGTERM and "rrisk resume" in (tmp_path / "log").read_text()
    assert json.loads((tmp_path / "run/run.json").read_text())["state"] == "interrupted"


def test_a_run_records_the_version_and_the_commit(cli, no_report):
    cli(*EXACT, "output=run")
    record = json.loads(Path("run/run.json").read_text())
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert record["versions"]["rrisk"] == rrisk.__version__ == declared != "0.1.0"
    assert f"version: {declared}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    if (ROOT / ".git").exists():
        head = subprocess.run(["git", "-C", ROOT, "rev-parse", "HEAD"], capture_output=True, text=True).stdout.strip()
        assert record["commit"].removesuffix("-dirty") == head
