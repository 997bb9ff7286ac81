"""What docs/papers.md cites exists."""

import pkgutil
import re
import shlex
from importlib.util import find_spec
from pathlib import Path

from experiments.measure import config_of
from tests.test_docs import ROOT

CITED = sorted(set(re.findall(r"`([^`]+)`", (ROOT / "docs/papers.md").read_text(encoding="utf-8"))))


def exists(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


def test_names():
    names = [name for name in CITED if name.startswith("rrisk.")]
    assert len(names) > 30 and [name for name in names if not exists(name)] == []


def test_experiments_and_their_keys():
    commands = [shlex.split(command)[1:] for command in CITED if command.startswith("rrisk experiment=")]
    assert len(commands) > 20
    for experiment, *overrides in commands:
        assert (ROOT / "conf/experiment" / f"{experiment.partition('=')[2]}.yaml").is_file()
        if overrides:
            config_of(experiment, *overrides)  # Hydra refuses a key or a choice that does not exist.


def test_scripts_and_their_parts():
    commands = [command.split()[2:] for command in CITED if command.startswith("python -m ")]
    assert len(commands) > 5
    for module, *parts in commands:
        source = Path(find_spec(module).origin).read_text(encoding="utf-8")
        assert all(f"def {part}(" in source for part in parts)
