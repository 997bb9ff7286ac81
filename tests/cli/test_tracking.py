import json
import os
import shlex
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlparse

import pytest
import yaml

import rrisk
from tests.cli.jobs import EXACT, wandb_runs
from tests.cli.wandb_server import API_KEY

ROOT = Path(__file__).parents[2]
TRACKED = (*EXACT, "logger=wandb", "output=run")
OWN_SERVER = os.environ.get("WANDB_BASE_URL")


def log_in(server):
    """What `wandb login --host` stores."""
    file = Path(os.environ["NETRC"])
    file.parent.mkdir(exist_ok=True)
    file.write_text(f"machine {urlparse(server.address).netloc}\n  login user\n  password {API_KEY}\n")


def store_settings(folder, **settings):
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "settings").write_text(
        "[default]\n" + "".join(f"{key} = {value}\n" for key, value in settings.items())
    )


def wandb_command(name):
    import wandb
    from click.testing import CliRunner
    from wandb.cli.cli import cli

    Path("wandb").mkdir(exist_ok=True)
    assert CliRunner().invoke(cli, [name]).exit_code == 0
    wandb.teardown()


def test_a_self_hosted_server_gets_the_run(cli, server, no_report):
    log_in(server)
    store_settings("wandb", entity="desk")
    done = cli(*TRACKED, "logger.tags=[2024,1.5,q1]", "logger.group=7")
    assert done.stderr == "" and not wandb_runs(Path("run"))
    queries = [json.loads(body).get("variables") or {} for path, body in server.requests if path == "/graphql"]
    run = next(query for query in queries if query.get("tags"))
    assert (run["entity"], run["project"], run["groupName"], run["tags"]) == (
        "desk",
        "rrisk",
        "7",
        ["2024", "1.5", "q1"],
    )
    streams = [json.loads(body) for path, body in server.requests if path.endswith("file_stream")]
    summaries = [
        part["files"]["wandb-summary.json"] for part in streams if "wandb-summary.json" in part.get("files", ())
    ]
    summary = json.loads(summaries[-1]["content"][-1])
    assert (summary["value"], summary["certified"]) == (rrisk.load("run").points[0].value, True)


@pytest.mark.parametrize(("command", "runs"), [("offline", 1), ("disabled", 0)])
def test_nothing_is_sent_after_wandb_offline_or_disabled(cli, server, no_report, command, runs):
    log_in(server)
    wandb_command(command)
    assert command in cli(*TRACKED).stderr
    assert server.requests == [] and len(wandb_runs(Path("run"))) == runs


@pytest.mark.skipif(OWN_SERVER is not None, reason="WANDB_BASE_URL is set, and wins over the settings files")
def test_the_address_in_the_settings_file_decides_which_key_counts(server, monkeypatch):
    """Offline, as this is the one test in which no variable keeps the client to the mock."""
    import wandb

    from rrisk.cli.tracking import has_credentials

    log_in(server)
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.delenv("WANDB_BASE_URL")
    for address, known in ((server.address, True), ("http://127.0.0.1", False)):
        store_settings(os.environ["WANDB_CONFIG_DIR"], base_url=address)
        wandb.teardown()
        assert has_credentials(wandb.setup().settings) == known
    wandb.teardown()


def test_a_server_that_refuses_the_run_leaves_an_offline_one(cli, server, no_report):
    log_in(server)
    server.status = 401
    assert f"could not be reached at {server.address}" in cli(*TRACKED).stderr
    assert wandb_runs(Path("run"))[0]["summary"]["certified"] is True


def test_an_offline_run_is_whole_in_its_folder(cli, server, no_report, monkeypatch):
    from rrisk.cli.tracking import Tracker

    finish = Tracker.finish

    def with_a_doubt(tracker, result, plots):
        one_sided = replace(result.points[0], upper=None)
        finish(tracker, replace(result, points=(*result.points, one_sided), warnings=("A doubt.",)), plots)

    monkeypatch.setattr(Tracker, "finish", with_a_doubt)
    done = cli(*EXACT, "logger=wandb", "logger.mode=offline", "logger.upload_data=true", "output=my run, 1")
    (run,) = wandb_runs(Path())
    assert (run["summary"]["certified"], run["summary"]["warnings"]) == (False, ["A doubt."])
    assert "scenarios.csv" in run["files"]
    assert run["staged"] and all(
        file.is_file() and Path("my run, 1").absolute() in file.parents for file in run["staged"]
    )
    assert Path(shlex.split(done.stderr.partition("wandb sync")[2])[0]).is_dir()
    assert server.requests == [] and "WANDB_DATA_DIR" not in os.environ


@pytest.mark.parametrize("failing", ["setup", "init", "run"])
def test_a_failure_of_wandb_loses_no_result(cli, server, no_report, monkeypatch, failing):
    def fail(*arguments, **options):
        raise BrokenPipeError("the service died")

    class BrokenRun:
        dir = "files"
        summary = property(fail)
        log = finish = fail

    monkeypatch.setattr("wandb.init", fail if failing == "init" else lambda **options: BrokenRun())
    if failing == "setup":
        monkeypatch.setattr("wandb.setup", fail)
    done = cli(*TRACKED, "logger.mode=offline")
    assert "the service died" in done.stderr and "Worst ES" in done.stdout
    assert rrisk.load("run").converged and json.loads(Path("run/run.json").read_text())["state"] == "finished"


def test_wandb_sweep_file_and_what_is_tracked(cli, server, no_polishing, tmp_path):
    sweep = yaml.safe_load((ROOT / "experiments/platform/wandb_sweep.yaml").read_text())
    drawn = [f"{key}={space.get('max') or space['values'][0]}" for key, space in sweep["parameters"].items()]
    assert sweep["command"][:2] == ["${env}", "rrisk"] and sweep["command"][-1] == "${args_no_hyphens}"
    small = ("problem.scenarios=512", "solver.steps=10", "solver.width=8", "gamma=geometric", "compare_exact=false")
    done = cli(*sweep["command"][2:-1], *drawn, *small, "output=run")
    assert f"No W&B credentials were found for {server.address}" in done.stderr and server.requests == []
    (tracked,) = wandb_runs(tmp_path)
    assert tracked["summary"][sweep["metric"]["name"]] == rrisk.load("run").points[0].width
    assert tracked["config"]["solver"]["batch_size"] == 512
    curves = {"dual", "attained", "gap", "gamma", "lambda", "tau", "transport_cost", "marginal_error"}
    assert curves <= set(tracked["history"][0]) and len(tracked["history"]) == len(rrisk.load("run").history) + 1
    kinds = {name.split("_")[0] for name in tracked["files"]}
    assert {"curve", "history", "result"} <= kinds and not any("scenarios" in name for name in tracked["files"])
