"""The folders in format_1 are never regenerated: they stand for what users have stored."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import rrisk

FORMAT_1 = Path(__file__).parent / "format_1"
FAMILIES = ["aggregation", "cva", "martingale", "sharing", "shift"]


def model_output(result):
    model, column = result.model(), torch.tensor([[0.5], [3.0], [7.0]], dtype=torch.float64)
    if result.problem == "martingale":
        return model(column, 1 / 12)[0].detach().numpy()
    return model(column.expand(3, 2) if result.problem == "aggregation" else column).detach().numpy()


@pytest.mark.parametrize("family", FAMILIES)
def test_opens_whole(family):
    result, stored = rrisk.load(FORMAT_1 / family), json.loads((FORMAT_1 / family / "result.json").read_text())
    assert [point.upper for point in result.points] == [point["upper"] for point in stored["points"]]
    assert {name: len(table) for name, table in result.tables.items()} == {
        name: table["rows"] for name, table in stored["tables"].items()
    }
    assert len(result.history) == stored["history"]["rows"] > 0
    assert stored["title"] in result.summary() and result.plot().axes
    if stored["models"]:
        expected = json.loads((FORMAT_1 / "model_outputs.json").read_text())[family]
        assert model_output(result) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_resumes_from_its_checkpoints(family, cli, no_report):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)
    Path(family, "result.json").unlink()
    assert "Resuming" in cli("resume", family).stderr
    resumed, stored = rrisk.load(family), rrisk.load(FORMAT_1 / family)
    assert resumed.history.equals(stored.history)
    assert resumed.points[-1].value == pytest.approx(stored.points[-1].value, rel=1e-2)
