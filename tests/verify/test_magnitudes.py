"""A tolerance comes from the numbers that are compared: not from a huge cell, and not from a constant in all."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rrisk.verify import verify
from tests.verify import changes, edits

FALSE_RUN = Path(__file__).with_name("huge_cell")
TABLE = "data.file=losses.csv data.columns=[Fire,Flood,Wind] data.weights=p data.values=losses"
QUESTIONS = {
    "es": f"problem=aggregation {TABLE} problem.level=0.8",
    "var": f"problem=aggregation {TABLE} problem.level=0.5 problem.measure=var",
    "marginals": f"problem=marginals_only {TABLE} problem.level=0.5 problem.points=16",
    "shift": f"problem=shift {TABLE} loss=sum problem.radius=0.3",
    "sharing": f"problem=sharing {TABLE} 'problem.agents=[{{kind: es, level: 0.5}}, {{kind: entropic, tolerance: 1}}]'",
    "cva": "problem=cva data.file=paths.csv problem.hazard=0.1 problem.theta=inf problem.stress_curve=false",
}


def test_the_false_run_of_release_6e858bd_fails(run, tmp_path):
    """One cell of 1e14 made it certify 0.1 for a probability of 0.7."""
    shutil.copy(FALSE_RUN / "huge_cell.csv", tmp_path)
    assert "stated 0.1, recomputed 0.7" in changes.failures(FALSE_RUN)
    question = "problem.measure=exceedance problem.threshold=7.5 problem.radius=[0,0.05] problem.side=both"
    changes.assert_verified(run(f"problem=aggregation data.file=huge_cell.csv {question}"))


def assert_a_small_shift_is_caught(folder):
    changes.assert_verified(folder)
    for end in ("lower", "upper", "value"):
        edits.result(f"points.0.{end}", lambda figure: figure + 0.01)[1](folder)
    assert changes.failures(folder).count(" side is ") == 2


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_constant_hides_no_false_margin(run, losses, name):
    table = pd.read_csv(losses(rows=8))
    (table + np.array([1e8, 1e8, 1e8, 0])).to_csv("losses.csv", index=False)
    (table.iloc[:, :3] + 1e8).set_axis(["1Y", "2Y", "3Y"], axis=1).to_csv("paths.csv", index=False)
    assert_a_small_shift_is_caught(run(QUESTIONS[name]))


def test_a_dual_cannot_hide_in_its_own_rounding(tmp_path, monkeypatch):
    """With displacements of 1e30, which cancel, every scenario's best move would seem to gain nothing."""
    monkeypatch.chdir(tmp_path)
    folder = edits.copied("exact_exceedance", tmp_path)
    with np.load(folder / "evidence.npz") as stored:
        arrays = dict(stored)
    with changes.changed_json(folder / "result.json") as (result, _):
        names = [entry["array"] for entry in result["evidence"]["points"][0]["duals"][0]["displacements"]]
    np.savez(folder / "evidence.npz", **arrays | {name: arrays[name] + 1e30 for name in names})
    assert "too few digits" in changes.outcomes(verify(folder), "NOT RECHECKED")[0]


def test_a_huge_cell_among_many_rows_is_rechecked(run):
    values = np.random.default_rng(0).lognormal(size=(3000, 2))
    values[0, 0] = 1e14
    pd.DataFrame(values, columns=["A", "B"]).to_csv("many.csv", index=False)
    changes.assert_verified(run("problem=aggregation data.file=many.csv problem.level=0.5 problem.rivals=[]"))


@pytest.mark.parametrize("name", ["var", "marginals"])
def test_a_cell_of_1e30_loosens_and_breaks_nothing(run, losses, name):
    table = pd.read_csv(losses(rows=8))
    table.loc[3, "Fire"] = 1e30
    table.to_csv("losses.csv", index=False)
    assert_a_small_shift_is_caught(run(QUESTIONS[name]))
