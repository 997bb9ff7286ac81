"""The one rule for `certified`, `converged` and the warnings, and how a person is shown them."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import rrisk
from rrisk.core.verdict import judged
from rrisk.report.page import report_page


def point(lower, upper, reference=100.0, side="worst", lower_basis="proven", upper_basis="proven"):
    value = lower if side == "worst" else upper
    ends = {"lower": lower, "upper": upper, "lower_basis": lower_basis, "upper_basis": upper_basis}
    return rrisk.Point(at={"radius": 0.1}, side=side, reference=reference, value=value, **ends)


def result(*points, **more):
    return judged(rrisk.Result(problem="own", status="converged", points=points), **more)


@pytest.mark.parametrize(
    ("given", "certified"),
    [
        (point(200, 204.9), True),
        (point(200, 205.1), False),
        (point(50, 52, side="best"), True),
        (point(50, 53, side="best"), False),
        (point(100, 100.09), True),
        (point(101, 101.5), False),  # Half a percent wide, but half of the margin.
        (point(0, 0, reference=0), True),
        (point(100, 100.05, reference=None), True),
        (point(100, 101, reference=None), False),
        (point(200, 200, lower_basis="sampled", upper_basis="sampled"), True),
        (point(200, 200, upper_basis="estimate"), False),
        (point(200, None), False),
        (point(200, math.inf), False),
        (point(200, 150), False),
    ],
)
def test_certified(given, certified):
    assert given.certified is certified
    assert (not result(given).warnings) is certified


def test_a_wide_bracket_has_not_converged_unless_no_better_was_asked_for():
    assert result(point(200, 201), point(110, 150)).status == "not_converged"
    assert result(point(200, None)).status == "not_converged"
    accepted = result(point(101, 101.5), accepted_width=0.01)
    assert accepted.converged and "too wide" in accepted.warnings[0] and "NOT CERTIFIED" in accepted.summary()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (point(137.0, None), "at least 137; no upper bound is known"),
        (point(137.0, 140, upper_basis="estimate"), "at least 137; no upper bound is known"),
        (point(None, 60.0, side="best"), "at most 60; no lower bound is known"),
    ],
)
def test_one_bound_reads_as_one(given, words):
    stored_without_warnings = rrisk.Result(problem="own", status="converged", points=(given,))
    for shown in (result(given), stored_without_warnings):
        page = report_page(shown, [])
        assert words in shown.summary() and "converged" not in shown.summary()
        assert page.count(words) == 1 and page.index(words) < page.index("<table>")


def test_a_clean_run_is_certified_and_stores_no_warning(cli, no_report):
    np.save("losses.npy", np.random.default_rng(0).lognormal(size=(1000, 2)))
    assert "WARNING" not in cli("data.file=losses.npy", "output=run").stdout
    stored = json.loads(Path("run/result.json").read_text())
    assert stored["warnings"] == [] and stored["points"][0]["certified"] is True
    assert "certified" not in rrisk.load("run").points[0].extra


@pytest.mark.parametrize("broken", ["plots", "summary_tables"])
def test_a_failure_in_the_report_loses_nothing(broken, cli, monkeypatch):
    monkeypatch.setattr(f"rrisk.report.families.aggregation.{broken}", lambda result: 1 / 0)
    np.save("losses.npy", np.random.default_rng(0).lognormal(size=(1000, 2)))
    done = cli("data.file=losses.npy", "output=run")
    figure = f"{rrisk.load('run').points[0].value:,.7g}"
    assert "ZeroDivisionError" in done.stderr
    assert figure in done.stdout and figure in Path("run/report.html").read_text()
