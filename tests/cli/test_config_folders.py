import os
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_experiment_and_loss_from_a_folder(cli, tmp_path, encoding):
    for file in (ROOT / "docs/example_desk").rglob("*.*"):
        if file.suffix in (".py", ".yaml"):
            copy = tmp_path / "desk" / file.relative_to(ROOT / "docs/example_desk")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(file.read_text(), encoding=encoding if file.suffix == ".yaml" else "utf-8", newline="\r\n")
    assert "net of a cover" in cli("list", "--config-dir", "desk").stdout
    assert "desk_losses.net_of_cover" in cli("--config-dir", "desk", "experiment=desk/net_loss", "--cfg", "job").stdout


def test_an_installed_family_needs_no_config_dir(cli, tmp_path, monkeypatch):
    files = {
        "desk-1.dist-info/METADATA": "Name: desk\nVersion: 1\n",
        "desk-1.dist-info/entry_points.txt": "[rrisk.families]\ntilt = desk_package\ngone = removed_package\n",
        "desk_package/__init__.py": "",
        "desk_package/conf/problem/tilt.yaml": "# @package _global_\nproblem: {name: tilt, budget: 0.25}\n",
        "desk_package/conf/experiment/tilt/wide.yaml": (
            "# @package _global_\n# A wide tilt.\ndefaults: [{override /problem: tilt}]\nproblem: {budget: 4}\n"
        ),
    }
    for name, text in files.items():
        (tmp_path / "installed" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "installed" / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path / "installed")
    assert "A wide tilt." in cli("list").stdout
    assert "no config" in cli("problem=gone", ok=False).stderr
    for word, budget in (("problem=tilt", 0.25), ("experiment=tilt/wide", 4)):
        os.environ.pop("RRISK_CONFIG_DIR", None)
        assert f"budget: {budget}" in cli(word, "--cfg", "job").stdout
    assert "desk_package" not in sys.modules
