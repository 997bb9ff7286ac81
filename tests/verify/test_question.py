"""The question, the status and the warnings are rechecked too."""

import pandas as pd
import pytest

from rrisk.verify import verify
from tests.verify import changes, edits

SUM = "problem=aggregation data.file=losses.csv data.weights=p problem.level=0.8"


@pytest.mark.parametrize("run", edits.DERIVED)
def test_an_edit_fails_even_without_a_seal(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes.assert_verified(edits.copied(run, tmp_path))
    for name, edit in edits.DERIVED[run]:
        edit(folder := edits.copied(run, tmp_path))
        changes.assert_caught(folder, name)


def test_the_seal_shows_the_other_edits(run, losses):
    losses()
    folder = run(SUM)
    for _, name, edit in edits.listed(edits.FREE):
        with changes.restored(folder / "result.json"), changes.restored(folder / "contributions.csv"):
            edit(folder)
            assert "sealed" in changes.failures(folder), name
    changes.assert_verified(folder)
    edits.edit_json(folder / "run.json", lambda record: record.pop("outputs"))
    assert "sealed" in changes.failures(folder)


@pytest.mark.parametrize(
    ("path", "value"),
    [("status", "converged"), ("points.0.certified", True), ("warnings", lambda texts: [*texts[1:], "All is well."])],
)
def test_an_open_bracket_must_be_owned_up_to(path, value, tmp_path):
    folder = edits.copied("martingale_cliffs", tmp_path)
    assert not changes.failures(folder)
    edits.result(path, value)[1](folder)
    changes.assert_caught(folder, path)


def test_a_run_that_stopped_at_its_limit(run, losses):
    losses()
    folder = run(f"{SUM.replace('aggregation', 'marginals_only')} problem.points=64 solver.max_seconds=1e-9")
    changes.assert_verified(folder)
    edits.result("status", "converged")[1](folder)
    assert "the status is converged" in changes.failures(folder)


def test_another_name_for_es_is_the_same_question(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edits.asked("problem.measure", "TVaR")[1](folder := edits.copied("exact_es", tmp_path))
    changes.assert_verified(folder)


def test_the_readers_doubts_must_be_passed_on(run, losses):
    table = pd.read_csv(losses()).drop(columns="p")
    table.assign(Total=table.sum(axis=1)).to_csv("losses.csv", index=False)
    folder = run("problem=aggregation data.file=losses.csv problem.level=0.8 data.columns=[Fire,Flood,Wind,Total]")
    changes.assert_verified(folder)
    edits.result("warnings", lambda texts: [text for text in texts if "Total" not in text])[1](folder)
    assert "does not pass on their doubt" in changes.failures(folder)


def test_the_question_is_printed_as_text(run, tmp_path):
    (tmp_path / "odd.csv").write_text("${oc.env:HOME},B\x1b[2J\n1,7\n2,0\n4,3\n9,1\n")
    audit = verify(run("problem=aggregation data.file=odd.csv problem.level=0.5"))
    assert audit.verified, str(audit)
    assert all(text in str(audit) for text in ("Worst ES at 0.5 of the sum", "radius 0.1", "${oc.env:HOME}"))
    assert "\x1b" not in str(audit)
