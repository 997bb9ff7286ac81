import json
from pathlib import Path

import pytest
import yaml

import rrisk
from tests.cli.jobs import EXACT, LEARNED, RRISK, run, wandb_runs

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]]
)
def test_a_failed_job_leaves_the_others_whole(tmp_path, launcher):
    done = run(*RRISK, "-m", *launcher, *EXACT, "problem.level=7,0.8", "output=sweep", cwd=tmp_path, ok=False)
    assert "Traceback" not in done.stderr and "level is 7" in done.stderr
    assert rrisk.load(tmp_path / "sweep/1").details["level"] == 0.8


def test_compare(cli, no_report):
    cli("-m", *EXACT, "seed=0,1", "problem.level=0.8,0.9", "output=sweep")
    printed = cli("compare", "sweep", "--output", "page.html").stdout
    assert "problem.level" in printed and "Spread over seeds" in printed and "problem.scenarios" not in printed
    assert f"{rrisk.load('sweep/3').points[0].lower:,.7g}" in printed
    assert "data:image/png" in Path("page.html").read_text(encoding="utf-8")


def test_search_finds_the_narrowest_bracket(cli, no_report):
    cli("search", *LEARNED, "solver.learning_rate=choice(1e-7,0.01)", "search.trials=4", "output=search")
    widths = [rrisk.load(f"search/{trial}").points[0].width for trial in range(4)]
    best = json.loads(Path("search/best.json").read_text())
    assert best["width"] == min(widths) < max(widths) and best["overrides"] == ["solver.learning_rate=0.01"]


def test_wandb_sweep_file_and_what_is_tracked(cli, tmp_path, monkeypatch):
    sweep = yaml.safe_load((ROOT / "experiments/platform/wandb_sweep.yaml").read_text())
    drawn = [f"{key}={space.get('max') or space['values'][0]}" for key, space in sweep["parameters"].items()]
    assert sweep["command"][:2] == ["${env}", "rrisk"] and sweep["command"][-1] == "${args_no_hyphens}"
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "none"))
    done = cli(
        *sweep["command"][2:-1],
        *drawn,
        "problem.scenarios=2048",
        "solver.steps=40",
        "solver.width=8",
        "gamma=geometric",
        "output=run",
    )
    assert "No W&B credentials" in done.stderr
    (tracked,) = wandb_runs(tmp_path)
    assert tracked["summary"][sweep["metric"]["name"]] == rrisk.load("run").points[0].width
    assert tracked["config"]["solver"]["batch_size"] == 512
    curves = {"dual", "attained", "gap", "gamma", "lambda", "tau", "transport_cost", "marginal_error"}
    assert curves <= set(tracked["history"][0]) and len(tracked["history"]) == len(rrisk.load("run").history) + 1
    kinds = {name.split("_")[0] for name in tracked["files"]}
    assert {"curve", "history", "result"} <= kinds and not any("scenarios" in name for name in tracked["files"])


def test_scenarios_are_uploaded_on_request(cli, tmp_path):
    cli(*EXACT, "logger=wandb", "logger.upload_data=true", "output=run")
    assert "scenarios.csv" in wandb_runs(tmp_path)[0]["files"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_experiment_and_loss_from_a_folder(cli, tmp_path, encoding):
    for file in (ROOT / "docs/example_desk").rglob("*.*"):
        if file.suffix in (".py", ".yaml"):
            copy = tmp_path / "desk" / file.relative_to(ROOT / "docs/example_desk")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(file.read_text(), encoding=encoding if file.suffix == ".yaml" else "utf-8", newline="\r\n")
    assert "net of a cover" in cli("list", "--config-dir", "desk").stdout
    assert "desk_losses.net_of_cover" in cli("--config-dir", "desk", "experiment=desk/net_loss", "--cfg", "job").stdout
