"""Inputs that carry labels are matched by them, and figures that look rounded are not taken as exact in silence."""

import numpy as np
import pandas as pd
import pytest
from rrisk.io.exposures import read_exposures

import rrisk
from rrisk import InputError
from rrisk.problems.cva import DefaultCurve, Expectation
from rrisk.tables.exposures import read_path_variable

FRAME = pd.DataFrame([[10.0, 1], [20, 3], [70, 9]], index=["a", "b", "c"], columns=["1Y", "2Y"])
WEIGHTS = pd.Series([0.7, 0.2, 0.1], index=["a", "b", "c"])
CURVE = DefaultCurve(default_probabilities=[0.2, 0.1])


def solved(exposures=FRAME, default=CURVE, **arguments):
    return rrisk.solve(rrisk.CVA(exposures, default=default, recovery=0, theta=0, stress_curve=False, **arguments))


@pytest.mark.parametrize("source", ["frame", "file", "paths in columns"])
def test_a_series_of_weights_follows_the_paths_labels(tmp_path, source):
    FRAME.to_csv(tmp_path / "paths.csv", index_label="path")
    exposures = {
        "frame": FRAME,
        "file": read_exposures(tmp_path / "paths.csv"),
        "paths in columns": read_exposures(FRAME.T, paths_in="columns"),
    }[source]
    for weights in (WEIGHTS[::-1], WEIGHTS.reset_index(drop=True), WEIGHTS.to_numpy()):
        assert solved(exposures, weights=weights).points[0].value == pytest.approx(0.2 * 18 + 0.1 * 2.2)
    with pytest.raises(InputError, match="index of the weights"):
        solved(exposures, weights=WEIGHTS.set_axis(["b", "c", "d"]))


def test_a_constraint_and_a_reference_law_follow_the_labels():
    shuffled = FRAME.iloc[::-1, ::-1]
    limits = solved(weights=WEIGHTS, constraints=[Expectation(shuffled)]).tables["constraints"]
    assert limits["target"][0] == pytest.approx(0.2 * 18 + 0.1 * 2.2)
    law = pd.DataFrame([[0.2, 0.1, 1 / 3 - 0.3], [0, 0, 1 / 3], [0, 0, 1 / 3]], index=FRAME.index)
    assert solved(reference=law[::-1]).points[0].value == pytest.approx(0.2 * 10 + 0.1 * 1)


def test_a_constraints_file_follows_the_labels(tmp_path):
    FRAME.to_csv(tmp_path / "paths.csv", index_label="path")
    FRAME[::-1].to_csv(tmp_path / "variable.csv", index_label="path")
    found = read_path_variable(tmp_path / "variable.csv", read_exposures(tmp_path / "paths.csv"))
    assert found.tolist() == FRAME.to_numpy().tolist()


def test_a_curves_index_gives_its_tenors():
    survival = pd.Series(np.exp([-0.1, -0.5]), index=["1Y", "5Y"])
    by_hand = FRAME.mean() @ -np.diff(np.exp([0, -0.1, -0.2]))
    tenors = pd.Series(["1Y", "5Y"], index=["short", "long"])
    for curve in (
        DefaultCurve(survival=survival),
        DefaultCurve(survival=survival.set_axis(tenors.index)[::-1], tenors=tenors),
    ):
        assert solved(default=curve).points[0].value == pytest.approx(by_hand)
    assert "tenors=" in solved(default=DefaultCurve(survival=survival.set_axis([1, 5]))).warnings[0]
    with pytest.raises(InputError, match="differs from the tenors"):
        DefaultCurve(survival=survival, tenors=[1, 2])


def test_figures_with_few_decimals_warn(tmp_path):
    (tmp_path / "paths.csv").write_text("w,1Y,2Y\n0.000001,0.0012,0.0003\n0.000003,0.0001,0.0007\n")
    exposures, weights = read_exposures(tmp_path / "paths.csv", weights="w").warnings
    assert "exposures in paths.csv have only 4 decimals" in exposures
    assert "weights in paths.csv have only 6 decimals" in weights and "25%" in weights
    coarse = DefaultCurve(survival=[0.9999, 0.9997, 0.9995], tenors=[1, 2, 3])
    assert "only 4 decimals" in solved(default=coarse).warnings[0]
    assert not solved(default=DefaultCurve(survival=[0.9912, 0.9817, 0.9705], tenors=[1, 2, 3])).warnings
