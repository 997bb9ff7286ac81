"""The exact solver at its limits: wild magnitudes, a figure of 0, a time limit, and a HiGHS that has run before."""

import subprocess
import sys
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import rrisk
from rrisk.functions.budgets import Penalty
from rrisk.functions.costs import L1, Rank
from rrisk.functions.losses import FunctionOfSum, Layer, StopLoss
from tests.brute_force import Couplings
from tests.problems.aggregation.checks import audit, l1, quantile, total


def exact(table, **question):
    return rrisk.solve(rrisk.Aggregation(table, rivals=[], **question), "exact")


def test_one_huge_cell_changes_no_other_row():
    table = np.array([[1, 1], [2, 3], [4, 4], [5, 4], [3, 7], [0, 2], [6, 2], [1e14, 1]])
    point = exact(table, measure="exceedance", threshold=7.5, radius=0).points[0]
    assert (point.reference, point.lower, point.upper) == (5 / 8, 5 / 8, 5 / 8)


@pytest.mark.parametrize(("row", "loss"), [([0.1, 0.2, -0.3], None), ([0.1, 0.2, 0.0], StopLoss(0.3))])
def test_a_rows_own_rounding_does_not_exceed_zero(row, loss):
    asked = {"measure": "exceedance", "threshold": 0, "radius": 0} | ({"loss": loss} if loss else {})
    assert exact([row, [0.2, 0.2, 1e-9], [0, 0, 0], [0, 0, -1]], **asked).points[0].upper == 0.25


@pytest.mark.parametrize("seed", range(12))
def test_mixed_magnitudes_against_exact_fractions(seed):
    """Cells are tenths of a unit, but for two that are up to 1e30 times larger or smaller. Those never cancel."""
    rng = np.random.default_rng(seed)
    unit = Fraction(10) ** int(rng.integers(-9, 9))
    cells = [[unit * int(cell) / 10 for cell in row] for row in rng.integers(-20, 60, (4, 3))]
    for risk, powers in enumerate([(12, 20), (-8, -4) if seed % 2 else (22, 31)]):
        cells[rng.integers(4)][risk] = unit * int(rng.choice([-3, 7])) * Fraction(10) ** int(rng.integers(*powers))
    table = np.array(cells, dtype=float)
    sums = {tuple(map(float, point)): sum(point) for point in product(*zip(*cells, strict=True))}
    ordinary = sorted(each for each in sums.values() if abs(each) < 100 * unit)
    threshold = ordinary[len(ordinary) // 2]  # A tie, which does not exceed it.
    # With no limit on the radius, the LP over all couplings holds only zeros and ones.
    couplings = Couplings(table, np.full(4, 0.25))
    truths = np.array([sums[tuple(point)] for point in couplings.points])
    asked = {"radius": [0, np.inf], "side": "both"}
    for point in exact(table, measure="exceedance", threshold=float(threshold), **asked).points:
        reference = np.mean([sum(row) > threshold for row in cells])
        truth = couplings.mean(1.0 * (truths > threshold), point.side) if point.at["radius"] else reference
        assert point.reference == reference and point.lower - 1e-9 <= truth <= point.upper + 1e-9
    for point in exact(table, measure="var", level=0.6, radius=np.inf, side="both").points:
        truth = couplings.var(truths.astype(float), 0.6, point.side)
        rounding = 1e-13 * (abs(truth) + float(unit))
        assert point.lower - rounding <= truth <= point.upper + rounding


@pytest.mark.parametrize("huge", [1e9, 1e14, 1e30])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cell_that_is_huge_in_the_costs_units_leaves_the_bound_valid(huge, sign):
    """No radius here can afford to move that cell, so the truth is the same as with a merely large one."""
    table = np.array([[1.7, -0.9], [5.9, 7.5], [2.3, 3.5], [1, sign * 1e4]])
    couplings = Couplings(table, np.full(4, 0.25), L1().of, 0.1)
    sums = couplings.points.sum(1)
    table[3, 1] = sign * huge
    asked = {"radius": 0.1, "side": "both", "cost": L1(weights=1)}
    for point in exact(table, measure="var", level=0.5, **asked).points:
        assert point.lower - 1e-9 <= couplings.var(sums, 0.5, point.side) <= point.upper + 1e-9
    for point in exact(table, measure="exceedance", threshold=8, **asked).points:
        assert point.lower - 1e-5 <= couplings.mean(1.0 * (sums > 8), point.side) <= point.upper + 1e-5


def test_a_huge_cell_hides_no_kink_of_a_term():
    """The first term has a bump at 21. Overlooking that would put the worst chance too low."""
    first = np.append(np.arange(40.0), 1e14)
    table = np.column_stack([first, first[::-1] % 3 == 0])
    loss = FunctionOfSum(terms=[lambda x: x + 0.4 * (x == 21), None])
    point = exact(table, loss=loss, measure="exceedance", threshold=22.2, radius=np.inf).points[0]
    assert point.lower == pytest.approx(20 / 41) and point.upper >= 20 / 41 - 1e-12


def test_an_lp_that_cannot_be_solved_leaves_a_wide_bracket():
    point = exact([[6, 4, 1e30], [4, 1, 7]], level=0.9, side="best", radius=0.01, cost=L1(weights=1)).points[0]
    assert point.lower <= 1e30 * (1 + 1e-12) and point.upper == pytest.approx(1e30)


def test_a_thin_layer_far_up_is_solved():
    table = 4e6 + np.array([[0.0, 0.0], [0.03, 0.01], [0.2, -0.1], [-0.1, 0.05]])
    point = exact(table, loss=Layer(8e6, 0.1), measure="mean", radius=np.inf).points[0]
    couplings = Couplings(table, np.full(4, 0.25))
    truth = couplings.mean((couplings.points.sum(1) - 8e6).clip(0, 0.1), "worst")
    assert [point.lower, point.upper] == pytest.approx([truth, truth], abs=1e-7)


@pytest.mark.parametrize("size", [50, 3000])
def test_a_var_of_zero_is_certified(size):
    """Only 6% of the cells are losses at all, so no dependence gives a tenth of the years a loss."""
    rng = np.random.default_rng(0)
    table = np.zeros((size, 3))
    for column in table.T:
        column[rng.permutation(size)[: size // 50]] = rng.lognormal(3, 1, size // 50)
    result = exact(table, measure="var", level=0.9, radius=0.01)
    assert (result.status, result.points[0].lower, result.points[0].upper) == ("converged", 0, 0)


@pytest.mark.parametrize(
    "question",
    [
        {"measure": "var", "side": "both"},
        {"measure": "es", "side": "both"},
        {"measure": "mean", "loss": Layer(6, 4), "side": "both"},
        {"measure": "exceedance", "threshold": 4},
    ],
)
def test_a_solve_that_is_out_of_time_keeps_a_valid_bracket(question):
    problem = rrisk.Aggregation(np.random.default_rng(0).lognormal(size=(8, 3)), level=0.7, radius=0.2, **question)
    stopped = rrisk.solve(problem, "exact", max_seconds=1e-9)
    assert stopped.status == "time_limit"
    for early, late in zip(stopped.points, rrisk.solve(problem, "exact").points, strict=True):
        assert early.lower <= late.upper + 1e-9 and late.lower <= early.upper + 1e-9


def test_var_is_solved_after_the_users_program_ran_highs():
    code = """
import highspy, numpy as np, rrisk
highs = highspy.Highs()
highs.setOptionValue("threads", 2)
highs.addVar(0, 1)
highs.run()
table = np.random.default_rng(0).lognormal(size=(200, 3))
assert rrisk.solve(rrisk.Aggregation(table, measure="var", radius=0.01), "exact").certified
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, timeout=240)


@pytest.mark.parametrize("tails", ["lognormal", "pareto"])
def test_the_best_var_is_certified_for_many_risks_and_for_heavy_tails(tails):
    rng = np.random.default_rng(1)
    table = rng.lognormal(size=(3000, 30)) if tails == "lognormal" else rng.pareto(2.5, (5000, 6))
    result = exact(table, measure="var", level=0.99, side="best", radius=0.01, cost=L1(weights=1 / table.std(0)))
    assert result.certified and result.points[0].upper < result.points[0].reference
    weights = np.full(len(table), 1 / len(table))
    audit(result, table, weights, total, l1(1 / table.std(0)), figure=lambda sums, mass: quantile(sums, mass, 0.99))


def test_a_best_es_that_no_prices_bound_is_wide_and_valid():
    risks = [[4.9, 3.8], [4.8, 1e9], [6.8, -0.6], [5.8, 7.3]]
    problem = rrisk.Aggregation(risks, level=0.75, side="best", cost=Rank(), penalty=Penalty(1, 3))
    (point,) = rrisk.solve(problem).points
    assert point.lower <= 1e9 + 4.8 <= point.upper + 1e-6  # The huge value is beside the least of the other risk.


def test_a_huge_gain_does_not_cancel_in_the_bound_on_a_best_es():
    problem = rrisk.Aggregation([[-1e30, -3], [1, 2]], level=0.75, side="best", cost=Rank(), penalty=Penalty(1, 3))
    (point,) = rrisk.solve(problem).points
    assert point.lower <= -2 + 1.5 <= point.upper  # Swap the second risk's values, which moves ranks by a half.
