import os

import pytest

from tests.cli.wandb_server import wandb_server


@pytest.fixture
def server(cli, tmp_path, monkeypatch):
    """A mock W&B server, which is the only one that the client knows of. None of the user's own settings apply."""
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    with wandb_server() as server:
        monkeypatch.setenv("WANDB_BASE_URL", server.address)
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "XDG_DATA_HOME", "NETRC"):
            monkeypatch.setenv(name, str(tmp_path / "home" / name))
        yield server


@pytest.fixture
def no_polishing(monkeypatch):
    """It follows training, and takes longer than a small job's training does."""
    monkeypatch.setattr("rrisk.problems.aggregation.learned.polished", lambda *arguments: [])
