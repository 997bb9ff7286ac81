import hashlib
import html
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rrisk
from rrisk.report.explanation import opening
from rrisk.report.page import report_page
from rrisk.report.presentation import all_plots, explanation_of
from rrisk.report.wording import rounded_down, rounded_up


def told(status="converged", **fields):
    """The opening of a report on one point, from a family that is not known here."""
    point = rrisk.Point(at={"eta": 0.1}, side="worst", reference=10.0, value=12.0, **fields)
    result = rrisk.Result(problem="unknown", title="Worst mean", status=status, points=[point])
    return " ".join(text for texts in opening(result, explanation_of(result)).values() for text in texts)


def test_the_opening_claims_no_more_than_the_bounds():
    attained = {"lower": 12.0, "lower_basis": "proven"}
    exact = told(**attained, upper=12.0, upper_basis="proven")
    assert "is 12, against 10 under the reference model: 20.0% more" in exact and "exact" in exact
    for text in (told(**attained), told(**attained, upper=12.0, upper_basis="estimate")):
        assert "is at least 12, against 10" in text and "No upper bound is known" in text and "exact" not in text
    wide = told("not_converged", **attained, upper=15.0, upper_basis="proven")
    assert "is between 12 and 15" in wide and "too wide to certify" in wide and "did not converge" in wide
    drawn = told(lower=12.0, lower_basis="sampled", upper=12.0, upper_basis="sampled", stderr=0.3)
    assert "Monte Carlo error of about 0.3" in drawn and "proven" not in drawn and "exact" not in drawn
    assert "estimated at 12" in told(lower=12.0, lower_basis="estimate")


def test_the_opening_tells_the_data_error_from_the_bracket():
    text = told(
        lower=12.0, lower_basis="proven", upper=12.0, upper_basis="proven", data_stderr=2, data_interval=(9, 16)
    )
    assert "does not cover the data's own error" in text and "error of 2, and a 90% interval from 9 to 16" in text


def test_a_rounded_bound_is_still_one():
    assert (rounded_up(1.23401), rounded_down(1.23499), rounded_up(-1.23499)) == ("1.235", "1.234", "-1.234")
    assert rounded_up(0.1 + 0.2) == "0.3"


def test_every_page_stands_alone_and_runs_from_the_question_to_the_inputs(pages):
    for page in pages.values():
        places = [page.index(part) for part in ("The question", "The answer", "How sure it is", "<figure", "SHA-256")]
        assert places == sorted(places)
        assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
        assert "<i>" not in page and "<i " not in page and not re.search(r"[ >\"]nan[ <%]", page)


def test_an_old_aggregation_run_gets_its_diversification_benefit(pages):
    assert "figures add up to 14.333." in pages["aggregation"]  # The comonotone ES that marginals_only stored.


def commands_of(folder):
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return [shlex.split(html.unescape(text)) for text in re.findall("<pre>(.*?)</pre>", page)]


def test_the_command_repeats_the_run(cli):
    np.save("my losses, v2.npy", np.random.default_rng(0).lognormal(size=(300, 2)))
    cli("data.file=my losses, v2.npy", "problem.radius=[0.02,inf]", "problem.level=0.9", "output=run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert hashlib.sha256(Path("my losses, v2.npy").read_bytes()).hexdigest() in page
    repeat, verify = commands_of("run")
    cli(*repeat[1:], "output=again")
    cli(*verify[1:])
    assert rrisk.load("again").points == rrisk.load("run").points
    cli("report", "run", "--output", "copy.html")
    assert Path("copy.html").read_text(encoding="utf-8") == page
    assert "holds no result.json" in cli("report", ".", ok=False).stderr


def test_the_command_for_an_old_run_repeats_it(cli):
    shutil.copytree(Path(__file__).parents[1] / "compatibility" / "format_1" / "quotes", "old")
    shutil.copy(Path(__file__).parents[1] / "compatibility" / "format_1" / "chain.csv", ".")
    cli("report", "old")
    preparation, _, arguments = shlex.join(commands_of("old")[0]).replace("'&&'", "&&").rpartition(" && rrisk ")
    subprocess.run(preparation, shell=True, check=True)
    cli(*arguments.split())
    assert rrisk.load("again").points[0].value == pytest.approx(rrisk.load("old").points[0].value)


def test_a_table_that_fails_costs_neither_the_result_nor_the_report(cli, monkeypatch):
    monkeypatch.setattr("rrisk.problems.aggregation.rival_distances.RivalMeasurement.of", lambda *_, **__: 1 / 0)
    np.save("losses.npy", np.random.default_rng(0).lognormal(size=(300, 2)))
    assert "the table rivals could not be made" in cli("data.file=losses.npy", "output=run").stderr
    assert "rivals" not in rrisk.load("run").tables and commands_of("run")


def test_the_exact_command_loads_nothing_slow(tmp_path):
    np.save(tmp_path / "losses.npy", np.random.default_rng(0).lognormal(size=(300, 2)))
    command = [sys.executable, "-X", "importtime", "-m", "rrisk", f"data.file={tmp_path}/losses.npy"]
    imports = subprocess.run([*command, f"output={tmp_path}/run"], capture_output=True, text=True, check=True).stderr
    assert "rrisk.report.page" in imports
    assert not re.findall(r"\| +(matplotlib\.pyplot|torch|scipy\.stats|scipy\.optimize)$", imports, re.M)


@pytest.mark.parametrize(
    ("question", "sentence"),
    [
        ({"target": 12}, r"to reach 12\?.* 12 is reached at radius 0\.\d+, and at no radius below"),
        ({"target": 99}, r"No dependence reaches 99: the largest possible figure is at most \d"),
        ({"measure": "var"}, r"90% Value at Risk \(VaR\) of the sum.*The worst VaR at radius 0.1 is"),
        ({"measure": "exceedance", "threshold": 9}, "the probability that the sum exceeds 9 be"),
    ],
)
def test_each_question_of_aggregation_has_its_words_and_charts(question, sentence):
    losses = np.random.default_rng(0).lognormal(size=(40, 3))
    result = rrisk.solve(rrisk.Aggregation(losses, level=0.9, **question))
    page = report_page(result, all_plots(result))
    assert re.search(sentence, page) and "The scenarios that drive the result" in page
