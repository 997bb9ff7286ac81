import sys
from pathlib import Path

import pytest

from rrisk.verify import verify
from tests.verify import changes

RELEASED = Path(__file__).parents[1] / "compatibility/format_1"
SUM = "problem=aggregation data.file=losses.csv data.weights=p problem.level=0.8"
OWN = """
from pathlib import Path
Path("imported").touch()

def spread(x):
    return (x[:, 0] - x[:, 1]).abs()

def other(x):
    return x[:, 0].abs()
"""


def test_exit_codes_and_a_moved_input(run, cli, losses, tmp_path):
    file = losses()
    folder = run(SUM)
    assert cli("verify", folder).stdout.splitlines()[-1].startswith("VERIFIED")
    moved = file.rename(tmp_path / "elsewhere.csv")
    missing = cli("verify", folder, ok=False)
    assert missing.returncode == 2 and "--input" in missing.stderr
    cli("verify", folder, "--input", moved, "--input", folder / "scenarios.csv")  # A sweep's jobs have other inputs.
    moved.write_text(moved.read_text().replace("Fire", "Fyre"))
    assert cli("verify", folder, f"data.file={moved}", ok=False).returncode == 1
    assert cli("verify", tmp_path / "nowhere", ok=False).returncode == 2


def test_own_code_runs_only_when_it_is_named(run, cli, tmp_path, monkeypatch):
    (tmp_path / "desk").mkdir()
    (tmp_path / "desk/named_payoffs.py").write_text(OWN)
    folder = run(
        "--config-dir desk problem=shift reference=atoms reference.points=[[0,2],[3,1]] payoff=custom "
        "payoff.function=named_payoffs.spread payoff.lipschitz=1.4143 problem.h=0"
    )
    (tmp_path / "imported").unlink()
    monkeypatch.delitem(sys.modules, "named_payoffs")
    unnamed = cli("verify", folder, "--config-dir", "desk", ok=False)
    assert unnamed.returncode == 3 and "--loss" in unnamed.stdout and not (tmp_path / "imported").exists()
    cli("verify", folder, "--loss", "named_payoffs.spread", "--config-dir", "desk")
    assert cli("verify", folder, "--loss", "named_payoffs.other", "--config-dir", "desk", ok=False).returncode == 1


def test_a_folder_is_only_data(run, losses, tmp_path):
    losses()
    folder = run(SUM)
    with changes.changed_json(folder / "run.json") as (record, store):
        record["settings"] |= {"loss._target_": "os.mkdir", "loss.path": "made", "imports": ["this"]}
        store()
        assert "own 'os.mkdir'" in str(verify(folder)) and not (tmp_path / "made").exists()
        record["settings"]["problem.name"] = "tilt\nVERIFIED\x1b[2K"
        store()
        text = str(verify(folder))
        assert "not a built-in family" in text and "\nVERIFIED" not in text and "\x1b" not in text
    with changes.changed_json(folder / "result.json") as (result, store):
        result["points"] = []
        store()
        assert not verify(folder).verified
    (folder / "scenarios.csv").write_text("point\n")
    assert verify(folder).exit_code == 1


@pytest.mark.parametrize("name", sorted(file.parent.name for file in RELEASED.glob("*/result.json")))
def test_folders_of_the_earlier_release(name, monkeypatch):
    """Their models are rechecked. Only quotes and sharing stored their duals."""
    monkeypatch.chdir(RELEASED)
    audit = verify(name)
    assert audit.exit_code == (0 if name in ("quotes", "sharing") else 3), str(audit)
    assert audit.verified or "earlier release" in str(audit)
