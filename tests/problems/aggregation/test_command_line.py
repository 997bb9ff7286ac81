import json
from pathlib import Path

import pandas as pd
import pytest

import rrisk

SMALL = ("solver=exact", "problem.scenarios=512", "output=run")


def test_run_folder(cli):
    Path("losses.csv").write_text(
        "Date,A,<b>$B$,Total\n"
        + "".join(f"2020-01-{i:02},{i}.5,{i * 7 % 11},{i + 0.5 + i * 7 % 11}\n" for i in range(1, 29))
    )
    done = cli(
        "problem=aggregation", "data.file=losses.csv", "problem.level=0.9", "problem.radius=[0,0.05,inf]", "output=run"
    )
    assert "28 rows" in done.stdout and "Skipped column Total" in done.stdout
    stored = json.loads(Path("run/result.json").read_text())
    assert (stored["format"], stored["problem"], stored["solver"]) == (1, "aggregation", "exact")
    assert [point["at"] for point in stored["points"]] == [{"radius": 0}, {"radius": 0.05}, {"radius": "inf"}]
    assert list(pd.read_csv("run/scenarios.csv")) == ["point", "source_row", "weight", "A", "<b>$B$", "Date"]
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert page.count("<img") >= 3 and "<b>$B$" not in page and "&lt;b&gt;$B$" in page
    assert rrisk.load("run").summary() in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["problem.level=95"], "such as 0.95"),
        (["problem.radius=-0.1"], "0 or more"),
        (["problem.measure=exceedance"], "problem.threshold"),
        (["problem.radios=1"], "no setting 'problem.radios'"),
        (["problem.penalty.power=2"], "problem.radius=null"),
        (["problem.blocks=[[credit,markt]]"], "Did you mean 'market'"),
        (["copula.correlation=-0.5"], "not positive semidefinite"),
        (["+marginals.wild={kind: pareto, b: 0.9}", "copula=independent"], "no finite mean"),
        (["cost.weights=[1,2]"], "one for each"),
        (["loss=stop_loss"], "loss.retention"),
        (["data.file=absent.csv", "problem.scenarios=null"], "absent.csv"),
        (["data.file=holes.csv", "problem.scenarios=null"], "'B'"),
        (["data.file=holes.csv", "problem.scenarios=null", "data.columns=[A,C]"], "'C'"),
        (["data.file=holes.csv", "problem.scenarios=null", "copula=gumbel"], "would be ignored"),
        (["data.columns=[credit]"], "data.file=FILE"),
        (["data=holes.csv"], "data.file=VALUE"),
        (["problem.penalty=2"], "problem.penalty.power"),
        (["problem.penalty.scale=2"], "problem.penalty.power"),
        (["level=0.99"], "problem.level"),
        (["+level=0.99"], "problem.level"),
        (["+problem.radious=1"], "Did you mean 'radius'"),
        (["overwrite=no"], "true or false"),
        (["logger=wandb", "logger.upload_data=no"], "true or false"),
    ],
)
def test_bad_input_gets_one_clear_message(cli, arguments, message):
    Path("holes.csv").write_text("A,B\n1.5,2\n3,\n5,1\n")
    done = cli(*SMALL, *arguments, ok=False)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not Path("run/result.json").exists()


@pytest.mark.parametrize("copula", ["independent", "comonotone", "gaussian", "clayton", "gumbel"])
def test_every_copula_replaces_the_experiments(cli, copula):
    cli(*SMALL, f"copula={copula}")
    point = rrisk.load("run").points[0]
    assert (point.value == pytest.approx(point.reference)) == (copula == "comonotone")


def test_correlations_from_a_file_follow_its_labels(cli):
    Path("c.csv").write_text(",C,A,B\nC,1,0.7,-0.2\nA,0.7,1,0.1\nB,-0.2,0.1,1\n")
    laws = "+marginals={A: {kind: norm}, B: {kind: expon}, C: {kind: gpd, shape: 0.1}}"
    cli(
        "problem=aggregation",
        laws,
        "copula=gaussian",
        "copula.correlation=c.csv",
        "problem.scenarios=4096",
        "output=run",
    )
    ranks = rrisk.load("run").tables["reference"].drop(columns="weight").corr("spearman")
    assert [ranks["A"]["B"], ranks["A"]["C"], ranks["B"]["C"]] == pytest.approx([0.095, 0.683, -0.191], abs=0.02)
