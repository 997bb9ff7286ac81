"""Run folders as each release wrote them. They are never regenerated: they stand for what users have stored."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import rrisk

FIRST = Path(__file__).parent / "format_1"  # By 84cf04f.
SECOND = Path(__file__).parent / "format_1_6e858bd"
FINISHED = [file.parent for release in (FIRST, SECOND) for file in sorted(release.glob("*/result.json"))]
INTERRUPTED = [file.parent for release in (FIRST, SECOND) for file in sorted(release.glob("interrupted/*/run.json"))]


def named(folder):
    return folder.relative_to(FIRST.parent).as_posix()


def stored_json(file):
    return json.loads(file.read_text().replace('"inf"', "Infinity").replace('"-inf"', "-Infinity"))


def model_output(result, folder):
    x = torch.tensor([[0.5, 1.0], [4.8, 3.7], [7.0, 3.5]], dtype=torch.float64)
    if folder.parent == FIRST:
        x = torch.tensor([[0.5, 0.5], [3.0, 3.0], [7.0, 7.0]], dtype=torch.float64)
    x = x if result.problem == "aggregation" or "cliffs" in folder.name else x[:, :1]
    model = result.model()
    return (model(x, 1 / 12)[0] if result.problem == "martingale" else model(x)).detach().numpy()


def copy_of(release, run):
    """The run and its inputs, in the working folder."""
    shutil.copytree(release / run, run)
    shutil.copytree(SECOND / "code", "code")
    for file in release.glob("*.csv"):
        shutil.copy(file, ".")


@pytest.mark.parametrize("folder", FINISHED, ids=named)
def test_opens_whole(folder):
    result, stored = rrisk.load(folder), stored_json(folder / "result.json")
    for point, record in zip(result.points, stored["points"], strict=True):
        loaded = {name: point.extra[name] if name in point.extra else getattr(point, name) for name in record}
        assert json.loads(json.dumps(loaded)) == record
    assert (result.status, list(result.notes)) == (stored["status"], stored["notes"])
    assert {name: len(table) for name, table in result.tables.items()} == {
        name: table["rows"] for name, table in stored["tables"].items()
    }
    assert len(result.history) == stored["history"]["rows"]
    assert stored["title"] in result.summary() and result.plot().axes
    if stored["models"]:
        expected = stored_json(folder.parent / "model_outputs.json")[folder.name]
        assert model_output(result, folder) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("folder", [folder for folder in FINISHED if folder.parent == SECOND], ids=named)
def test_verifies_as_it_did(folder, cli):
    needs_code = stored_json(folder / "run.json")["config_dir"] is not None
    copy_of(SECOND, folder.name)
    assert cli("verify", folder.name, ok=not needs_code).returncode == 3 * needs_code


@pytest.mark.parametrize("folder", INTERRUPTED, ids=named)
def test_goes_on_from_the_middle_of_training(folder, cli, no_report):
    release, run = folder.parents[1], f"interrupted/{folder.name}"
    copy_of(release, run)
    assert "Resuming" in cli("resume", run).stderr
    result = rrisk.load(run)
    first_fit = result.history[result.history["stage"] == result.history["stage"][0]]
    assert first_fit["step"].is_monotonic_increasing and first_fit["step"].iloc[-1] == 60
    if release == FIRST:
        unbroken = stored_json(folder.parent / "unbroken_values.json")[folder.name]
    else:
        unbroken = rrisk.load(release / folder.name).points[-1].value
    assert result.points[-1].value == pytest.approx(unbroken, rel=1e-2)


# The second release's fits go on in the test above, and those of the first stand for them here.
REPEATED = [x for x in FINISHED if (x / "config.yaml").exists() and (x.parent == FIRST or x.name.startswith("exact"))]


@pytest.mark.parametrize("folder", REPEATED, ids=named)
def test_resumes_to_a_result_with_every_stored_field(folder, cli, no_report):
    copy_of(folder.parent, folder.name)
    Path(folder.name, "result.json").unlink()
    cli("resume", folder.name)
    new, old = stored_json(Path(folder.name, "result.json")), stored_json(folder / "result.json")
    assert set(old) <= set(new) and set(old["details"]) <= set(new["details"])
    for before, now in zip(old["points"], new["points"], strict=True):
        assert set(before) <= set(now) and now["at"] == pytest.approx(before["at"])
        assert now["value"] == pytest.approx(before["value"], rel=1e-2)
    for name, table in old["tables"].items():
        assert set(table["columns"]) <= set(new["tables"][name]["columns"])
    assert rrisk.load(folder.name).history.equals(rrisk.load(folder).history)
