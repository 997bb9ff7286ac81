"""No outlier, unit, subclass or simulator makes a label untrue."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from rrisk.io.exposures import read_exposures

import rrisk
from experiments.cva.coverage import MODELS, coverage
from experiments.cva.coverage import solved as simulated
from rrisk import InputError
from rrisk.core.deadline import limited
from rrisk.problems.cva import DefaultCurve, Expectation, exact
from tests.problems.cva.peers import flat_curve, linear_bound, losses_of
from tests.small_samples import other_warnings

INF = np.inf
CASES = Path(__file__).parents[2] / "tables" / "cases"


@pytest.mark.parametrize("solver", ["exact", "paper", "neural"])
def test_one_huge_cell_leaves_the_best_case_alone(solver):
    cube = read_exposures(CASES / "huge_exposure.csv")
    asked = {"hazard": 0.05, "theta": [-INF, -1e-3, INF], "eta": 0.01, "side": "best", "stress_curve": False}
    settings = {"steps": 30, "batch_size": 64} if solver == "neural" else {}
    result = rrisk.solve(rrisk.CVA(cube, **asked), solver, progress=False, **settings)
    best, tempered, worst, budgeted = result.points
    assert result.converged and all(point.certified for point in result.points)
    assert best.lower == 0 and best.upper == pytest.approx(0, abs=1e-4 if solver == "neural" else 0)
    assert worst.value == pytest.approx(0.6e32 / 30)
    # A cell of a million is shunned just as fully, and drowns nothing.
    tame = rrisk.solve(rrisk.CVA(np.minimum(cube.values, 1e6), dates=cube.dates, **asked)).points
    assert [tempered.value, budgeted.value] == pytest.approx([tame[1].value, tame[3].value], rel=1e-6)
    (warning,) = other_warnings(result)
    assert warning.startswith("Path 3 (counting from 0) has a loss of 6e+31 at 3Y")


def test_an_open_gap_beside_a_huge_cell_is_not_converged():
    problem = rrisk.CVA(read_exposures(CASES / "huge_exposure.csv"), hazard=0.05, theta=-INF)
    result = rrisk.solve(problem, "neural", progress=False, steps=30, batch_size=64, polish_passes=0)
    assert result.status == "not_converged" and result.points[0].lower == 0 < result.points[0].upper


@pytest.mark.parametrize("seed", range(20))
def test_outliers_in_any_unit_give_the_general_solvers_best_case(solved, seed):
    rng = np.random.default_rng(seed)
    values = (rng.standard_normal((16, 4)).cumsum(1) + 3).round(seed % 3)
    cells = (rng.choice(16, 3, replace=False), rng.integers(4, size=3))
    curve = flat_curve(0.1, 4) if seed % 2 else np.array([1, 1, 1, 1, 12]) / 16
    variable = rng.standard_normal(values.shape)
    constraints = [Expectation(variable, 0, 0.01)] if seed % 5 == 0 else []
    limits = [(np.column_stack([variable, np.zeros(16)]), -0.01, 0.01)] * len(constraints)
    values[cells] = 1e4
    expected = linear_bound(losses_of(values), curve, -1, limits=limits)
    values[cells] = 10.0 ** rng.choice([9, 15, 32, 80], 3)
    unit = 10.0 ** rng.integers(-6, 13)
    default = DefaultCurve(default_probabilities=curve[:-1])
    result = solved(unit * values, default=default, constraints=constraints, theta=[-INF, -1e9 / unit, INF])
    assert result.converged and all(point.certified for point in result.points)
    for point in result.points[:2]:
        assert [point.lower / unit, point.upper / unit] == pytest.approx([expected] * 2, abs=1e-6)


@pytest.mark.parametrize("huge", [1e14, 1e32])
def test_a_huge_cell_leaves_the_other_dates_of_the_worst_case_alone(solved, paths, huge):
    # Its whole path defaults on its date, so the others share what is left of the curve.
    values = paths / 1e3 + 0.05
    curve = flat_curve(0.1, 4)
    rest = linear_bound(1e3 * losses_of(values[1:]), (curve - np.eye(5)[2] / 60) * 60 / 59, 1) * 59 / 60 / 1e3
    values[0, 2] = huge
    law = solved(values, theta=INF).tables["joint_law"].query("path > 0")
    assert law["weight"] @ law["loss"] == pytest.approx(rest, rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_mixed_magnitudes_against_every_pairing_in_rational_numbers(solved, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((6, 3)) * 10.0 ** rng.choice([-8, 0, 0, 14], (6, 3)) + seed % 2
    losses = [[Fraction(cell) for cell in row] for row in losses_of(values)]
    cvas = [sum(losses[path][date] for date, path in enumerate(paths)) / 6 for paths in permutations(range(6), 3)]
    result = solved(values, default=DefaultCurve(default_probabilities=[1 / 6] * 3))
    for point, truth in zip(result.points, [min(cvas), sum(cvas) / len(cvas), max(cvas)], strict=True):
        assert [point.lower, point.upper] == pytest.approx([float(truth)] * 2, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize(
    ("solver", "arguments"),
    [
        ("exact", {}),
        ("paper", {}),
        ("exact", {"reference": 0.5}),
        ("exact", {"constraints": [Expectation("exposure", stopped=True)]}),
        ("exact", {"constraints": [Expectation("exposure", 5, stopped=True)]}),
    ],
)
def test_at_the_time_limit_every_point_has_a_bracket_that_holds(solved, paths, solver, arguments):
    asked = {"theta": [-INF, -0.01, 0, 0.02, INF], "eta": 0.1, "side": "both", **arguments}
    stopped = solved(paths, solver, {"max_seconds": 1e-9}, stress_curve=True, **asked)
    assert stopped.status == "time_limit" and not stopped.points[4].certified
    for point, truth in zip(stopped.points, solved(paths, **asked).points, strict=True):
        assert point.lower_basis == "estimate" or point.lower <= truth.value + 1e-9
        assert point.upper_basis == "estimate" or point.upper >= truth.value - 1e-9
        assert (point.upper_basis if point.side == "worst" else point.lower_basis) == "proven"


def test_a_solve_says_what_it_is_doing(paths, capsys):
    with limited(None, shows_progress=True) as deadline:
        deadline.seconds_between_lines = 0
        exact.solve(rrisk.CVA(paths, dates=[1, 2, 3, 4], hazard=0.1, theta=[0.01, INF], stress_curve=False), 0)
    said = capsys.readouterr().err
    assert "theta 0.01: CVA" in said and "plan on" in said


def test_a_constraint_on_a_huge_cell_is_refused(solved, paths):
    paths[3, 2] = 1e32
    with pytest.raises(InputError, match=r"'exposure' has a few values so large"):
        solved(paths, constraints=[Expectation("exposure", 0, 1)])


@pytest.mark.parametrize("shift", [0, -1e6], ids=["exposed", "never exposed"])
def test_a_clean_run_is_certified_with_no_warning(solved, paths, shift):
    result = solved(paths + shift, theta=[-INF, -1, 0, 0.01, INF], eta=[0, 0.1], side="both")
    assert result.converged and not result.warnings and all(point.certified for point in result.points)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scaled(DefaultCurve):
    factor: float = 2.0
    keeps_total: bool = True

    def on(self, times, recovery, today=None):
        law, notes = super().on(times, recovery, today)
        defaults = self.factor * law[:-1]
        return np.append(defaults, 1 - defaults.sum() if self.keeps_total else law[-1]), notes


def test_a_subclassed_curve_is_what_gets_used_and_must_be_a_law(solved, paths):
    defaults = 2 * flat_curve(0.1, 4)[:-1]
    (worst,) = solved(paths, default=Scaled(hazard=0.1), theta=INF).points
    assert worst.value == pytest.approx(linear_bound(losses_of(paths), np.append(defaults, 1 - defaults.sum()), 1))
    for curve in (Scaled(hazard=0.1, keeps_total=False), Scaled(hazard=0.1, factor=9)):
        with pytest.raises(InputError, match=r"Scaled\.on gave"):
            solved(paths, default=curve)


def test_a_simulator_that_ignores_the_seed_is_held_to_one_draw():
    own = np.random.default_rng(0)
    problem = rrisk.CVA(lambda rng, size: own.standard_normal((size, 2)), dates=[1, 2], paths=500, hazard=0.1, theta=1)
    streamed = rrisk.solve(problem, "neural", progress=False, steps=20, batch_size=64)
    assert streamed.converged and "cannot be repeated" in streamed.warnings[0]
    assert streamed.points[0].value == pytest.approx(rrisk.solve(problem).points[0].value, rel=1e-8)


@pytest.mark.parametrize("theta", [0, INF])
def test_the_error_covers_the_truth_or_the_run_warns(theta):
    for name, warned_share in (("FX forward", 0), ("exposed on 0.03% of paths", 1)):
        (truth,) = simulated(MODELS[name], 200_000, theta, 0).points
        held, warned = coverage(MODELS[name], 3000, theta, truth, 40)
        assert warned.mean() == warned_share
        assert held.mean() < 0.8 if warned_share else held.mean() >= 0.85
