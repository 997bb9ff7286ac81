import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import rrisk
from tests.small_samples import other_warnings

EXPERIMENT = """# @package _global_
# Schäden, as Notepad saves them.
defaults:
  - override /problem: aggregation

data:
  file: Schäden.csv
  columns: [Gebäude, inhalt]
  decimal: comma
problem:
  level: 0.5
  radius: 0
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_and_a_file_saved_on_windows(cli, tmp_path, save, encoding):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    save(EXPERIMENT.replace("\n", "\r\n"), "mine/experiment/claims.yaml", encoding)
    save("Gebäude;Inhalt\r|1.000;1\r|3.000;2\r|", "Schäden.csv", encoding)
    done = cli("--config-dir", "mine", "experiment=claims", "output=run")
    assert "Used 2 rows of Schäden.csv, columns Gebäude, Inhalt." in done.stdout
    assert rrisk.load("run").points[0].value == pytest.approx(3002)


@pytest.mark.parametrize(
    ("name", "shown", "reference"),
    [
        ("year_loss", "sim +the scenario", 190.375),
        ("long_format", "line +the risk's name", 191.7),
        ("pnl_sign", r"Rates PnL +a risk \(gains\)", 136.5),
        ("limit_and_flag", "censored +not used", 48214.75),
        ("period_loss", "Oasis sample period loss table", 3581.925),
        ("tenor_correlation", "correlation matrix", 4.8062),
    ],
)
def test_inspect_prints_a_command_that_gives_the_right_figure(cli, no_report, cases, name, shown, reference):
    Path("my [1], a.csv").write_bytes((cases / f"{name}.csv").read_bytes())
    printed = cli("inspect", "my [1], a.csv").stdout
    assert re.search(shown, printed)
    cli(*command_in(printed), "problem.level=0.9", "problem.radius=0", "output=run")
    result = rrisk.load("run")
    assert result.points[0].reference == pytest.approx(reference, rel=1e-3 if "correlation" in name else 1e-9)
    assert not other_warnings(result)


def command_in(printed):
    return shlex.split(re.search(r"^  rrisk (.*)$", printed, re.M)[1])


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("two_roots", "quotes"),
        ("paths_in_columns", "cva"),
        ("huge_exposure", "cva"),
        ("unequal_columns", "marginals_only"),
    ],
)
def test_inspect_names_the_family(cli, cases, name, family):
    assert command_in(cli("inspect", cases / f"{name}.csv").stdout)[0] == f"problem={family}"


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("path,time,NPV|1,0.5,3|1,1,4|2,0.5,-1|2,1,2", "problem=cva"),
        ("#id,date,sample,depth,value|0,0,0,0,1.5|0,1,0,0,3|0,1,1,0,4", "problem=cva"),
        ("Event,Probability,Loss|1,0.01,500|2,0.2,30|3,0.1,70", "data.rates=Probability"),
        ("Event,Probability,Loss|1,0.1,500|2,0.6,30|3,0.3,70", "data.weights=Probability"),
    ],
)
def test_inspect_finds_the_likelier_reading(cli, save, text, key):
    assert key in command_in(cli("inspect", save(text)).stdout)


FAMILIES = {
    "aggregation": ["problem.level=0.9", "problem.radius=0.1"],
    "marginals_only": ["problem.measure=es", "problem.level=0.9"],
    "shift": ["payoff=call", "payoff.strike=50", "problem.radius=1", "solver=exact"],
    "martingale": ["payoff=call", "payoff.strike=50", "solver=exact"],
    "sharing": ["problem.agents={a: {kind: es, level: 0.9}, b: {kind: es, level: 0.8}}", "solver=exact"],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_keeps_the_mapping_and_the_identifiers(cli, no_report, cases, family):
    keys = ["data.scenario=sim", "data.columns=[Wind]", "data.where={event: [4,5,6,7,8,9,20,21,30]}"]
    printed = cli(
        f"problem={family}", f"data.file={cases / 'year_loss.csv'}", *keys, *FAMILIES[family], "output=run"
    ).stdout
    result = rrisk.load("run")
    assert "data.scenario=sim" in printed and result.details["data"]["scenario"] == "sim"
    assert any("data.where leaves no row" in warning for warning in result.warnings)
    if family not in ("marginals_only", "sharing"):  # Their models have no rows of the table's.
        events = pd.read_csv(cases / "year_loss.csv").query("event in [4, 5, 6, 7, 8, 9, 20, 21, 30]")
        exported = result.tables["scenarios"]
        assert exported["sim"].tolist() == events["sim"].unique()[exported["source_row"]].tolist()


def test_an_oasis_table_is_shared_without_keys(cli, no_report, cases):
    cli(
        "problem=sharing",
        f"data.file={cases / 'period_loss.csv'}",
        "problem.agents={a: {kind: es, level: 0.9}, b: {kind: es, level: 0.9}}",
        "output=run",
    )
    assert rrisk.load("run").points[0].value == pytest.approx(3581.925)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_reports_the_error_of_drawn_years(cli, no_report, cases, family):
    keys = [f"data.file={cases / 'elt_rates.csv'}", "data.rates=Rate", "data.scenarios=400", "seed=3"]
    cli(f"problem={family}", *keys, *FAMILIES[family], "output=run")
    result = rrisk.load("run")
    assert result.details["data"]["seed"] == 3
    assert all(0.02 < point.stderr / point.value < 0.8 for point in result.points)


@pytest.mark.parametrize("name", ["${oc.env:HOME}", "Fire\x1b[2J"])
def test_a_name_stays_text_in_the_command_that_inspect_prints(cli, no_report, save, name):
    file = save(f"{name},Limit,Motor|1.5,90.5,2|2.5,70.5,9|4.25,80.5,3")
    printed = cli("inspect", file).stdout
    assert "\x1b" not in printed + cli(*command_in(printed), "problem.level=0.5", "output=run").stdout
    assert rrisk.load("run").details["risks"] == [name, "Motor"]
    assert "3 scenarios" in cli("inspect", *command_in(printed)[1:]).stdout


def test_a_name_stays_text_in_a_filter_that_a_warning_prints(cli, no_report, save):
    file = save("${oc.env:HOME},Loss|Gross,1.5|Net,1.25|Gross,4.5|Net,3.5")
    cli(*command_in(cli("inspect", file).stdout), "problem.level=0.5", "problem.radius=0", "output=run")
    assert rrisk.load("run").points[0].reference == 4.5
