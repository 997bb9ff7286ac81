from pathlib import Path

import pytest


@pytest.fixture
def save(tmp_path):
    """Write a small file in which | stands for a new line."""

    def write(text, name="file.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.replace("|", "\n").encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def cases():
    """The folder of small made-up files, each in the shape of a kind that people publish."""
    return Path(__file__).parent / "cases"
