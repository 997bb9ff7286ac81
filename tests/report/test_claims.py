"""The summary, the page and the charts claim no more than the figures show."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rrisk
from rrisk.functions.losses import Cover, Programme
from rrisk.functions.payoffs import Call
from rrisk.report.page import report_page

LOSSES = pd.DataFrame(np.random.default_rng(0).lognormal(size=(100, 2)), columns=["Fire", "Motor"])


def texts_of(result):
    """The summary and the page, without their line breaks."""
    return [" ".join(text.split()) for text in (result.summary(), html.unescape(report_page(result, [])))]


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({}, "They add up to the figure"),
        ({"measure": "var"}, "ES at this level, not to its VaR"),
        (
            {"loss": Programme([Cover(risk="Fire", retention=2, limit=3)])},
            "before reinsurance, so they do not add up to the net figure",
        ),
    ],
)
def test_contributions_say_what_they_are_wherever_they_are_shown(question, words):
    result = rrisk.solve(rrisk.Aggregation(LOSSES, level=0.9, radius=0.05, rivals=[], **question))
    for text in (*texts_of(result), result.plot("contributions").get_suptitle().replace("\n", " ")):
        assert words in text and "one model among many" in text and "follow the cost's weights" in text


def test_the_contributions_at_the_headline_radius_are_shown():
    radii = [0, 0.001, 0.002, 0.003, 0.004, 0.005, 0.006, np.inf]
    summary, page = texts_of(rrisk.solve(rrisk.Aggregation(LOSSES, level=0.9, radius=radii, rivals=[])))
    assert "The worst ES at radius 0.006 is" in page and "worst case at radius 0.006" in summary


@pytest.mark.parametrize("problem", [rrisk.Aggregation(LOSSES, level=0.9), rrisk.Shift(Call(1), [1, 2.0], radius=0.1)])
def test_a_rival_under_the_floor_is_not_put_down_to_chance(problem):
    result = rrisk.solve(problem)
    figure = 1.13 * result.points[0].reference
    rival = {"rival": ["Other"], "distance": 0.02, "distance_lower": 0.0, "sampling_floor": 0.03, "figure": figure}
    page = texts_of(replace(result, tables=result.tables.with_tables(rivals=pd.DataFrame(rival))))[1]
    assert "than chance" not in page
    stated = re.search(r"Other is below the floor, and its [\w ]+ is ([\d.]+) against", page)[1]
    assert float(stated) == pytest.approx(figure, rel=1e-3)


@pytest.mark.parametrize(("reference", "is_noise"), [(1500.0, True), (3e-12, False)])
def test_a_margin_is_zero_only_if_it_is_rounding(reference, is_noise):
    margin = 2.0**-42
    point = rrisk.Point(
        at={"h": 1.0, "radius": 0.1},
        side="worst",
        reference=reference,
        value=reference + margin,
        extra={"margin": margin},
        data_stderr=reference / 10,
        data_interval=(0.8 * reference, 1.2 * reference),
        margin_data_stderr=margin / 2,
        margin_data_interval=(0, 2 * margin),
    )
    for text in texts_of(rrisk.Result(problem="shift", status="converged", points=[point])):
        assert ("e-13" not in text) == is_noise


def test_a_terminal_obeys_nothing_in_a_name():
    result = rrisk.solve(rrisk.Aggregation(LOSSES.set_axis(["Fire\x1b[2J", "\x07Motor\u202e"], axis=1), level=0.9))
    for text in texts_of(result):
        assert r"Fire\x1b[2J" in text and not re.search("[\x1b\x07\u202e]", text)
