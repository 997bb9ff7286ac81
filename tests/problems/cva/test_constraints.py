import numpy as np
import pytest

from rrisk import InputError
from rrisk.problems.cva import Expectation
from tests.problems.cva.peers import dense_law, flat_curve, linear_bound, losses_of

INF = np.inf
CURVE = flat_curve(0.1, 4)


def drawn(paths, seed, count):
    """Constraints that the independent law misses a little, and the same as (variable, low, high)."""
    rng = np.random.default_rng(seed)
    constraints, limits = [], []
    for index in range(count):
        values, stopped = paths / 100 * rng.random() + rng.standard_normal(paths.shape), index % 2 == 1
        variable = np.column_stack([values, values[:, -1] * stopped])
        target, tolerance = variable.mean(0) @ CURVE + 0.03 * rng.standard_normal(), [0.02, 0, 0.3][(seed + index) % 3]
        constraints.append(Expectation(values, target, tolerance, stopped=stopped))
        limits.append((variable, target - tolerance, target + tolerance))
    return constraints, limits


@pytest.mark.parametrize(("seed", "count"), [(0, 1), (1, 1), (2, 1), (3, 2), (4, 4)])
def test_the_linear_programme_equals_a_general_solvers(solved, paths, seed, count):
    constraints, limits = drawn(paths, seed, count)
    result = solved(paths, constraints=constraints, theta=[-INF, INF])
    assert result.converged
    for index, (sign, point) in enumerate(zip((-1, 1), result.points, strict=True)):
        expected = linear_bound(losses_of(paths), CURVE, sign, limits=limits)
        assert [point.lower, point.upper] == pytest.approx([expected] * 2, abs=1e-7)
        law = dense_law(result, index, (60, 5))
        assert all(low - 1e-9 <= (law * variable).sum() <= high + 1e-9 for variable, low, high in limits)


@pytest.mark.parametrize("question", [{"theta": 0.02}, {"theta": -0.01}, {"eta": 0.1}], ids=str)
def test_the_tempered_bound_equals_a_conic_solvers(solved, paths, question):
    cp = pytest.importorskip("cvxpy")
    constraints, limits = drawn(paths, 5, 3)
    law = cp.Variable((60, 5), nonneg=True)  # times 60, which suits the solver
    cva = cp.sum(cp.multiply(law, losses_of(paths))) / 60
    entropy = cp.sum(cp.rel_entr(law, np.tile(CURVE, (60, 1)))) / 60
    rules = [cp.sum(law, 1) == 1, cp.sum(law, 0) == 60 * CURVE]
    for variable, low, high in limits:
        rules += [(mean := cp.sum(cp.multiply(law, variable)) / 60) >= low, mean <= high]
    if "eta" in question:
        cp.Problem(cp.Maximize(cva), [*rules, entropy <= question["eta"]]).solve(cp.CLARABEL)
    else:
        cp.Problem(cp.Maximize(question["theta"] * cva - entropy), rules).solve(cp.CLARABEL)
    result = solved(paths, constraints=constraints, **question)
    assert result.converged
    assert result.points[0].value == pytest.approx(cva.value, rel=1e-4)
    assert result.points[0].extra["entropy"] == pytest.approx(entropy.value, rel=1e-3)


def test_a_martingale_constraint_keeps_the_independent_law_and_narrows_the_range(solved, paths):
    free = [point.value for point in solved(paths).points]
    held = [point.value for point in solved(paths, constraints=[Expectation("exposure", stopped=True)]).points]
    assert free[0] <= held[0] < held[1] == pytest.approx(free[1])
    assert held[1] < held[2] < free[2]


@pytest.mark.parametrize("solver", ["exact", "neural"])
def test_infeasible_constraints_are_named(solved, paths, solver):
    harmless = Expectation(paths[::-1], 0, 1000, name="harmless")
    with pytest.raises(InputError, match=r"Infeasible.*'huge'") as error:
        solved(paths, solver, constraints=[harmless, Expectation(paths, 1e4, name="huge")])
    assert "harmless" not in str(error.value)
    rivals = [Expectation(paths, 10, 1, name="up"), harmless, Expectation(2 * paths, -10, 1, name="down")]
    with pytest.raises(InputError, match="'up' and 'down'"):
        solved(paths, solver, constraints=rivals, theta=0.01)


def test_a_budget_too_small_for_the_constraints_is_refused(solved, paths):
    with pytest.raises(InputError, match="'far' takes an entropy of at least"):
        solved(paths, constraints=[Expectation(paths, 20, name="far")], eta=1e-4)


def test_a_target_out_of_reach_is_refused_with_its_range_and_one_at_the_edge_is_met(solved, paths):
    variable = np.column_stack([paths[::-1], np.zeros(60)])
    most = linear_bound(variable, CURVE, 1)
    with pytest.raises(InputError, match=f"between .* and {most:.8g}"):
        solved(paths, constraints=[Expectation(paths[::-1], most + 1e-4)])
    result = solved(paths, constraints=[Expectation(paths[::-1], most - 1e-6)], theta=INF)
    expected = linear_bound(losses_of(paths), CURVE, 1, limits=[(variable, most - 1e-6, most - 1e-6)])
    assert result.converged and result.points[0].value == pytest.approx(expected, rel=1e-6)
