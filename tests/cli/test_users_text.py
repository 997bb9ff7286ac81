"""A name in a user's file is text: it is never expanded, and never obeyed by the terminal."""

from pathlib import Path

import pytest

import rrisk

NAME = "${oc.env:HOME}"
ESCAPED = "\\" + NAME


@pytest.mark.parametrize("columns", [f"data.columns=['{ESCAPED}',B]", f"data.columns=[{ESCAPED},B]"])
def test_an_escaped_interpolation_stays_a_name_in_the_run_and_when_it_is_resumed(cli, no_report, columns):
    Path("x.csv").write_text(f"{NAME},B,C\n1.5,2,1\n3,7,2\n5,1,8\n")
    cover = f"loss.covers=[{{risk: '{ESCAPED}', retention: 2}}]"
    cli("data.file=x.csv", columns, "loss=programme", cover, "problem.level=0.5", "output=run")
    assert NAME in rrisk.load("run").tables["scenarios"]
    Path("run/result.json").unlink()
    cli("resume", "run")
    assert NAME in rrisk.load("run").tables["scenarios"]


def test_control_characters_in_a_header_do_not_reach_the_terminal(cli, no_report):
    Path("x.csv").write_text("Fire\x1b[2J\x07,B\n1.5,2\n3,7\n5,1\n")
    runs = [
        cli("data.file=x.csv", "problem.level=0.5", "output=run"),
        cli("data.file=x.csv", "data.columns=[Flood]", ok=False),
        cli("inspect", "x.csv"),
        cli("compare", "run"),
        cli("verify", "run"),
    ]
    assert not any({"\x1b", "\x07"} & set(done.stdout + done.stderr) for done in runs)
    assert all("Fire" in done.stdout + done.stderr for done in runs[:3])
