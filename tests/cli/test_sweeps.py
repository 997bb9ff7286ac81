import json
from pathlib import Path

import pytest

import rrisk
from tests.cli.jobs import EXACT, LEARNED, RRISK, run

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_failed_job_leaves_the_others_whole(cli, no_report, tmp_path, launcher):
    arguments = ["-m", f"hydra/launcher={launcher}", *EXACT, "problem.level=7,0.8", "output=sweep"]
    if launcher == "joblib":  # Its workers write to the real standard error, and outlive the command.
        done = run(*RRISK, *arguments, "hydra.launcher.n_jobs=2", cwd=tmp_path, ok=False)
    else:
        done = cli(*arguments, ok=False)
    assert done.returncode == 2 and "Traceback" not in done.stderr and "level is 7" in done.stderr
    assert rrisk.load(tmp_path / "sweep/1").details["level"] == 0.8


def test_compare(cli, no_report):
    cli("-m", *EXACT, "seed=0,1", "problem.level=0.8,0.9", "output=sweep")
    printed = cli("compare", "sweep", "--output", "page.html").stdout
    assert "problem.level" in printed and "Spread over seeds" in printed and "problem.scenarios" not in printed
    assert f"{rrisk.load('sweep/3').points[0].lower:,.7g}" in printed
    assert "data:image/png" in Path("page.html").read_text(encoding="utf-8")


def test_search_finds_the_narrowest_bracket_without_symlinks(cli, no_report, monkeypatch):
    monkeypatch.delattr("os.symlink")
    Path("desk's, own").mkdir()
    cli(
        "search",
        "--config-dir",
        "desk's, own",
        *LEARNED,
        "solver.learning_rate=choice(1e-7,0.01)",
        "search.trials=4",
        "output=search",
    )
    widths = [rrisk.load(f"search/{trial}").points[0].width for trial in range(4)]
    best = json.loads(Path("search/best.json").read_text())
    assert best["width"] == min(widths) < max(widths) and best["overrides"] == ["solver.learning_rate=0.01"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_experiment_and_loss_from_a_folder(cli, tmp_path, encoding):
    for file in (ROOT / "docs/example_desk").rglob("*.*"):
        if file.suffix in (".py", ".yaml"):
            copy = tmp_path / "desk" / file.relative_to(ROOT / "docs/example_desk")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(file.read_text(), encoding=encoding if file.suffix == ".yaml" else "utf-8", newline="\r\n")
    assert "net of a cover" in cli("list", "--config-dir", "desk").stdout
    assert "desk_losses.net_of_cover" in cli("--config-dir", "desk", "experiment=desk/net_loss", "--cfg", "job").stdout
