"""The folders in format_1 are never regenerated: they stand for what users have stored."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import rrisk

FORMAT_1 = Path(__file__).parent / "format_1"
TRAINED = ["aggregation", "cva", "martingale", "sharing", "shift"]
TRAINED += ["aggregation_paper", "martingale_paper", "shift_portfolio"]
UNBROKEN = json.loads((FORMAT_1 / "interrupted/unbroken_values.json").read_text())


def model_output(result):
    model, column = result.model(), torch.tensor([[0.5], [3.0], [7.0]], dtype=torch.float64)
    if result.problem == "martingale":
        return model(column, 1 / 12)[0].detach().numpy()
    return model(column.expand(3, 2) if result.problem == "aggregation" else column).detach().numpy()


@pytest.mark.parametrize("family", [*TRAINED, "quotes", "marginals_only"])
def test_opens_whole(family):
    result, stored = rrisk.load(FORMAT_1 / family), json.loads((FORMAT_1 / family / "result.json").read_text())
    for point, record in zip(result.points, stored["points"], strict=True):
        assert {name: point.extra[name] if name in point.extra else getattr(point, name) for name in record} == record
    assert (result.status, list(result.notes)) == (stored["status"], stored["notes"])
    assert {name: len(table) for name, table in result.tables.items()} == {
        name: table["rows"] for name, table in stored["tables"].items()
    }
    assert len(result.history) == stored["history"]["rows"]
    assert stored["title"] in result.summary() and result.plot().axes
    if stored["models"]:
        expected = json.loads((FORMAT_1 / "model_outputs.json").read_text())[family]
        assert model_output(result) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("run", UNBROKEN)
def test_goes_on_from_the_middle_of_training(run, cli, no_report):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)
    assert "Resuming" in cli("resume", f"interrupted/{run}").stderr
    result = rrisk.load(f"interrupted/{run}")
    assert result.history["step"].is_monotonic_increasing and result.history["step"].iloc[-1] == 60
    assert result.points[-1].value == pytest.approx(UNBROKEN[run], rel=1e-2)


@pytest.mark.parametrize("run", [*TRAINED, "quotes", "marginals_only"])
def test_resumes_to_a_result_with_every_stored_field(run, cli, no_report):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)
    Path(run, "result.json").unlink()
    cli("resume", run)
    new, old = (json.loads((root / run / "result.json").read_text()) for root in (Path(), FORMAT_1))
    assert set(old) <= set(new) and set(old["details"]) <= set(new["details"])
    for before, now in zip(old["points"], new["points"], strict=True):
        assert set(before) <= set(now) and before["at"] == now["at"]
        assert now["value"] == pytest.approx(before["value"], rel=1e-2)
    for name, table in old["tables"].items():
        assert set(table["columns"]) <= set(new["tables"][name]["columns"])
    assert rrisk.load(run).history.equals(rrisk.load(FORMAT_1 / run).history)
