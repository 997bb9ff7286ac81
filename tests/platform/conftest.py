import pytest


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than a small job, and these tests do not look at it."""
    monkeypatch.setattr("rrisk.cli.job._write_report", lambda result, folder: [])
