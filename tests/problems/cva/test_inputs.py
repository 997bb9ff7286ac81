from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import rrisk
from rrisk import InputError
from rrisk.problems.cva import DefaultCurve, Expectation

TIMES = np.array([0.5, 1.0, 3.0])
SURVIVAL = np.exp(-np.array([0.01, 0.02, 0.12]))
CURVE = -np.diff([1, *SURVIVAL, 0])


@pytest.mark.parametrize(
    "arguments",
    [
        {"hazard": [0.02, 0.02, 0.05]},
        {"hazard": [0.02, 0.05], "tenors": ["12M", "2Y"]},
        {"survival": SURVIVAL},
        {"survival": [1, *SURVIVAL[1:]], "tenors": [0, 1, 3]},
        {"default_probabilities": CURVE[:-1]},
        {"cumulative_probabilities": 1 - SURVIVAL},
    ],
)
def test_every_form_of_one_curve_gives_the_same_probabilities(arguments):
    assert DefaultCurve(**arguments).on(TIMES, 0.4)[0] == pytest.approx(CURVE, rel=1e-12)


def test_simulated_default_times_fall_in_the_interval_that_they_end():
    curve = DefaultCurve(default_times=[0.1, 0.5, 2, 3.5, np.inf])
    assert curve.on(TIMES, 0.4)[0].tolist() == [0.4, 0, 0.2, 0.4]


def test_certain_default_leaves_no_survivor(solved):
    (point,) = solved([[1, 5], [3, 2]], default=DefaultCurve(default_probabilities=[0.5, 0.5]), theta=np.inf).points
    assert (point.value, point.extra["parallel_shift"]) == (pytest.approx(4), None)


def test_bootstrapped_hazards_reprice_each_cds():
    spreads = [0.01, 0.012, 0.02]
    curve, _ = DefaultCurve(spreads=spreads, rate=0.03).on(TIMES, 0.35)
    knots, reached = [0, *TIMES], -np.log(1 - np.cumsum([0, *curve[:-1]]))
    hazards = np.diff(reached) / np.diff(knots)
    annuities = [
        quad(lambda t: np.exp(-0.03 * t - np.interp(t, knots, reached)), *knots[i : i + 2])[0] for i in range(3)
    ]
    assert 0.65 * np.cumsum(hazards * annuities) / np.cumsum(annuities) == pytest.approx(spreads, rel=1e-9)


def test_a_frame_gives_its_dates_and_todays_column_is_left_out(solved, paths):
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(365 * np.arange(5), "D")
    frame = pd.DataFrame(np.column_stack([np.ones(60), paths]), columns=days)
    result = rrisk.solve(rrisk.CVA(frame, today="2025-01-01", hazard=0.1, recovery=0, stress_curve=False))
    assert result.points == solved(paths).points
    assert result.tables["by_date"]["date"][0] == "2026-01-01"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"default_probabilities": [0.5, 0.4, 0.3]}, "sum to 1.2, past 1"),
        ({"survival": [0.9, 0.95, 0.8]}, "rise from 0.9 to 0.95"),
        ({"spreads": 120}, "basis points"),
        ({"spreads": [0.05, 0.001, 0.001]}, "too far below"),
        ({"hazard": -0.01}, "0 or more"),
        ({"hazard": [0.01, 0.02]}, "2 values of hazard for 3 exposure dates"),
        ({"hazard": [0.01, 0.02], "tenors": ["5Y", "1Y"]}, "out of order: 1Y follows 5Y"),
        ({"hazard": 0.01, "spreads": 0.01}, "exactly one"),
        ({"default_times": [1, np.nan]}, "inf for no default"),
    ],
)
def test_bad_curves_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        DefaultCurve(**arguments).on(TIMES, 0.4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dates": [2, 1]}, "out of order: 1 follows 2"),
        ({"dates": [1, 2, 3]}, "3 dates for 2 columns"),
        ({"dates": None}, "no dates"),
        ({"dates": [365, 730]}, "counts years"),
        ({"dates": ["2030-01-01", "2031-01-01"]}, "valuation date"),
        ({"exposures": [[1, 2], [3]]}, "ragged"),
        ({"exposures": [[1, 2], [3, np.nan]]}, "row 1, column 1"),
        ({"exposures": "cube.csv"}, "read_exposures"),
        ({"exposures": lambda rng, size: np.ones((size, 3)), "constraints": [Expectation("exposure")]}, "shape"),
        ({"hazard": None}, "default risk"),
        ({"recovery": 40}, "0.4 for 40%"),
        ({"stress": 2}, "at most 1"),
        ({"side": "best"}, "negative theta"),
        ({"reference": np.full((2, 3), 1 / 6)}, "gives outcome 0"),
        ({"constraints": [Expectation(np.ones((3, 2)))]}, "2 by 2"),
        ({"constraints": [Expectation("fx")]}, "Choose from: exposure"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        rrisk.CVA(**{"exposures": [[1, 2], [3, 4]], "dates": [1, 2], "hazard": 0.01} | arguments)


def test_a_problem_can_be_varied(paths):
    problem = rrisk.CVA(paths, dates=[1, 2, 3, 4], hazard=0.1, recovery=0, theta=np.inf, stress_curve=False)
    whole, half = (rrisk.solve(each).points[0].value for each in (problem, replace(problem, recovery=0.5)))
    assert half == pytest.approx(whole / 2)


@pytest.mark.parametrize(("dates", "own"), [(100_000, None), (501, DefaultCurve(hazard=0.01))])
def test_too_many_dates_are_refused_before_anything_square_is_built(dates, own):
    with pytest.raises(InputError, match="the limit is 1,000"):
        rrisk.CVA(np.ones((2, dates)), dates=np.linspace(0.1, 30, dates), hazard=0.01, own_default=own)


@pytest.mark.parametrize("today", ["2026-01-05", "2026-03-19", "2026-03-20", "2026-06-22", "2026-09-18", "2026-12-31"])
def test_the_standard_convention_is_within_half_a_percent_of_quantlib(today):
    pytest.importorskip("QuantLib")
    from experiments.cva.cds import CURVES, errors

    for spreads in CURVES.values():
        assert errors(spreads, pd.Timestamp(today).date(), 0.04, "standard").max() < 0.005
        assert errors(spreads, pd.Timestamp(today).date(), 0.04, "continuous").max() > 0.005


def test_with_no_discounting_a_standard_premium_is_a_continuous_one_over_360_days():
    standard, (note,) = DefaultCurve(spreads=0.03, convention="standard").on(TIMES, 0.4)
    continuous, (other_note,) = DefaultCurve(spreads=0.03 * 365 / 360).on(TIMES, 0.4)
    assert standard == pytest.approx(continuous, rel=1e-5)
    assert note.startswith("CDS convention: standard") and other_note.startswith("CDS convention: continuous")
