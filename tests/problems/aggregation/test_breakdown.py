"""The curve and the small tables of the report, recomputed from the exported model."""

import numpy as np
import pandas as pd
import pytest

import rrisk
from rrisk.report.presentation import explanation_of
from tests.problems.aggregation.checks import shortfall

RISKS = ["A", "B", "contribution"]


@pytest.fixture(scope="module")
def table():
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(size=(200, 3)), columns=RISKS)
    return frame.assign(Year=np.arange(1800, 2000))


@pytest.fixture(scope="module")
def result(table):
    return rrisk.solve(rrisk.Aggregation(table, level=0.9, radius=0.1))


def test_the_curve_is_the_worst_case_at_every_radius_and_adds_no_point(table, result):
    curve = result.tables["curve"]
    radii = np.linspace(0, 1.3 * curve["radius"].iloc[-2], 9)
    solved = rrisk.solve(rrisk.Aggregation(table, level=0.9, radius=[*curve["radius"], *radii])).points
    values = [point.value for point in solved]
    assert curve["lower"].tolist() == pytest.approx(values[: len(curve)])
    assert np.interp(radii, curve["radius"][:-1], curve["lower"][:-1]) == pytest.approx(values[len(curve) :], rel=1e-3)
    assert len(result.points) == 1


def test_the_diversification_benefit(table, result):
    alone = np.sort(table[RISKS], axis=0)[-20:].mean(0).sum()
    (shown,) = [s.tables["Diversification"] for s in explanation_of(result).sections if "Diversification" in s.tables]
    point = result.points[0]
    assert shown["benefit"].tolist() == pytest.approx([alone - point.reference, alone - point.value])


def test_pairs_are_conditional_chances(table, result):
    model = result.tables["scenarios"]
    edges = table[RISKS].quantile(0.9)
    for pair in result.tables["pairs"].itertuples():
        names = [pair.first, pair.second]
        assert pair.reference == pytest.approx((table[names] > edges[names]).all(axis=1).mean() / 0.1)
        assert pair.extreme == pytest.approx(model["weight"][(model[names] > edges[names]).all(axis=1)].sum() / 0.1)


def test_a_risk_at_its_least_value_is_not_extreme():
    apart = np.zeros((100, 2))
    apart[[0, 1], [0, 1]] = 5
    pairs = rrisk.solve(rrisk.Aggregation(apart, level=0.9, radius=0)).tables["pairs"]
    assert pairs["reference"].tolist() == [0]


def test_the_drivers_add_up_to_the_figure_and_keep_their_names(table):
    result = rrisk.solve(rrisk.Aggregation(table, level=0.95, radius=0.05))
    drivers = result.tables["drivers"]
    assert drivers["contribution"].sum() == pytest.approx(result.points[0].value)
    assert drivers["Year"].astype(int).tolist() == (1800 + drivers["source_row"]).tolist()
    assert drivers["reference_loss"].tolist() == pytest.approx(table[RISKS].sum(axis=1)[drivers["source_row"]].tolist())


def test_tail_means_cover_every_point_and_add_up_to_es_even_for_var(table):
    result = rrisk.solve(rrisk.Aggregation(table[:60], measure="var", level=0.9, radius=[0.01, 0.03], rivals=[]))
    totals = result.tables["tail_means"].groupby("point")["extreme"].sum()
    assert totals.index.tolist() == [0, 1]
    for point, model in result.tables["scenarios"].groupby("point"):
        sums = model[RISKS].sum(axis=1).to_numpy()
        assert totals[point] == pytest.approx(shortfall(sums, model["weight"].to_numpy(), 0.9))
