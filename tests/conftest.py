import gc
import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest

# Set before NumPy or torch load: tests are small, and run side by side.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")


def pytest_collection_finish():
    gc.freeze()  # Lightning and Hydra collect garbage often, and would walk all imported modules each time.


@pytest.fixture
def shared_data():
    """The folder of real data files, which are not part of the project."""
    folder = Path(os.environ.get("RRISK_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data files are absent")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `rrisk ARGUMENTS` in this process, in an empty folder. Returns what `subprocess.run` would."""
    import signal

    from rrisk.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)  # It composes the config twice.
    environment, on_sigterm = dict(os.environ), signal.getsignal(signal.SIGTERM)

    def run(*arguments, ok=True):
        monkeypatch.setattr(sys, "argv", ["rrisk", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        done = subprocess.CompletedProcess(arguments, stop.value.code, *capsys.readouterr())
        assert (done.returncode == 0) == ok, done.stdout + done.stderr
        return done

    yield run
    signal.signal(signal.SIGTERM, on_sigterm)
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than a small job, and these tests do not look at it."""
    monkeypatch.setattr("rrisk.cli.job._write_report", lambda result, folder: [])


@pytest.fixture(autouse=True)
def no_stale_log_handlers():
    """Hydra gives the root logger a handler on the test's own output, which is closed when the test ends."""
    handlers = list(logging.root.handlers)
    yield
    logging.root.handlers[:] = handlers


@pytest.fixture(autouse=True)
def seeded_noise():
    """The tests' random functions draw from the global generators, as a user's would."""
    import numpy as np

    np.random.seed(0)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(0)
