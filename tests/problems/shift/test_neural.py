from dataclasses import replace

import numpy as np
import pytest
import torch

from experiments.measure import problem_of
from rrisk import InputError, Shift, solve
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.payoffs import BullSpread, Call, Custom, Digital, Domes, MaxCall
from rrisk.problems.shift.certificate import ShiftTransform
from rrisk.problems.shift.module import MongeShift
from tests.ddp import on_two_ranks
from tests.problems.shift.oracles import LINE, PLANE, brute_force, grid, recount


def learn(problem, solver="neural", steps=20, **settings):
    return solve(problem, solver, steps=steps, progress=False, **settings)


@pytest.mark.parametrize(
    "problem",
    [
        Shift(Domes(), Normal([1, 0]), h=0.5),
        Shift(BullSpread(), Lognormal(), h=0.2, keep_mean=True),
        Shift(BullSpread(), Lognormal(), h=0.1, power=4, side="best"),
        Shift(Digital(), Normal(1, 0.2), order=1, weight=10),
        Shift(Call(100), LINE, radius=0.05),
        Shift(MaxCall(1e4), Normal(1e4, 2e3, dimension=5), weight=1e-3),
        Shift(MaxCall(), Normal(1, 0.2, dimension=3), h=0.2, side="best"),
    ],
)
def test_the_bracket_holds_the_exact_value_closely(problem):
    problem = replace(problem, samples=256)
    result = learn(problem)
    assert result.converged
    recount(problem, result)
    for point, exact in zip(result.points, solve(problem, "exact").points, strict=True):
        assert point.lower <= exact.upper * (1 + 1e-9) and exact.lower <= point.upper * (1 + 1e-9)
        assert point.extra["margin"] == pytest.approx(exact.extra["margin"], rel=0.01)


@pytest.mark.parametrize("name", ["parametric", "drift", "moments"])
def test_the_weak_transport_cases_reach_the_exact_margin(name):
    problem = problem_of(f"experiment=shift/{name}", "problem.samples=256")
    assert learn(problem).points[0].extra["margin"] == pytest.approx(solve(problem).points[0].extra["margin"], rel=0.01)


def test_the_attained_side_owes_nothing_to_the_exact_route(monkeypatch):
    problem = Shift(BullSpread(), Lognormal(), h=0.2, samples=256)
    with_route = learn(problem).points[0]
    monkeypatch.setattr(ShiftTransform, "respond", None)
    monkeypatch.setattr(MongeShift, "monitor", lambda _: {})
    monkeypatch.setattr(ShiftTransform, "dual", lambda *_: None)
    without = learn(problem).points[0]
    assert without.value == with_route.value and without.upper is None


def test_the_network_alone_finds_most_of_the_margin():
    problem = Shift(MaxCall(), Normal(1, 0.2, dimension=2), h=0.2, samples=256)
    result = learn(problem, steps=150, polish=False)
    assert result.points[0].extra["margin"] > 0.9 * solve(problem, "exact").points[0].extra["margin"]
    x = result.tables["reference"][["x1", "x2"]].to_numpy()
    moved = x + result.model()(torch.tensor(x)).detach().numpy()
    assert moved == pytest.approx(result.tables["scenarios"][["x1", "x2"]].to_numpy(), abs=1e-6)


@pytest.mark.parametrize("solver", ["neural", "paper"])
def test_an_unpolished_network_keeps_the_radius_and_the_mean(solver):
    problem = Shift(Call(), Normal(1, 0.2), radius=0.05, keep_mean=True, samples=256)
    result = learn(problem, solver, polish=False)
    recount(problem, result)
    assert result.points[0].extra["margin"] > 0


@pytest.mark.parametrize(
    ("solver", "terms"), [("neural", {}), ("paper", {}), ("paper", {"radius": 0.5, "keep_mean": True})]
)
def test_a_few_atoms_are_moved_directly(solver, terms):
    problem = Shift(Domes(centres=[[0]]), [0.55, 0.85, -1.1], h=0.3, **terms)
    result = learn(problem, solver)
    assert result.history.empty and not result.models
    assert result.points[0].value == pytest.approx(solve(problem, "exact").points[0].value, abs=1e-5)
    recount(problem, result)


def test_a_scenario_on_a_flat_part_moves_where_the_published_search_leaves_it():
    problem = Shift(Domes(centres=[[0]]), [2.0], h=10)
    assert learn(problem).points[0].value == pytest.approx(solve(problem, "exact").points[0].value, rel=1e-5)
    stuck = learn(problem, "paper")
    assert stuck.points[0].value == 0 and stuck.status == "not_converged"


def test_a_quadratic_in_many_dimensions_has_a_closed_form_and_no_dual_side():
    """Each coordinate turns a x² into a x² / (1 - a)."""
    x, factors = np.random.default_rng(0).normal(size=(40, 6)), np.linspace(-2, 0.5, 6)
    result = solve(Shift(lambda x: x**2 @ x.new_tensor(factors), x))
    assert result.solver == "neural" and result.points[0].upper is None and "no dual side" in " ".join(result.notes)
    assert result.points[0].value == pytest.approx((x**2).mean(0) @ (factors / (1 - factors)), rel=1e-4)


def test_a_lipschitz_constant_gives_a_dual_side_in_any_dimension():
    x = np.random.default_rng(0).normal(size=(20, 4))
    point = solve(Shift(Custom(lambda x: x.norm(dim=1), lipschitz=1), x, radius=0.3)).points[0]
    assert (point.lower, point.upper) == pytest.approx((point.reference + 0.3,) * 2, rel=1e-4)
    assert point.upper_basis == "proven"


def test_moments_in_two_dimensions_match_a_linear_programme():
    moves, moments = grid(0.6, 20, 2), [{"function": "move", "at_least": -0.02, "at_most": 0.02}]
    limits = [(sign * column, 0.02) for column in moves.T for sign in (1, -1)]
    point = solve(Shift(MaxCall(), PLANE, weight=2, moments=moments)).points[0]
    on_grid = brute_force(MaxCall(), PLANE, moves, weight=2, limits=limits)
    assert point.extra["margin"] == pytest.approx(on_grid, rel=0.01) and point.upper >= point.reference + on_grid
    with pytest.raises(InputError, match="Use solver=neural"):
        solve(Shift(Call(), LINE, moments=moments), "paper")


@pytest.mark.parametrize("field", ["calls", "digitals"])
def test_a_self_financing_portfolio_makes_the_shift(field):
    problem = Shift(BullSpread(), Lognormal(), h=0.1, keep_mean=True, field=field, samples=512)
    result = learn(problem)
    recount(problem, result)
    held, x = result.tables["portfolio"], result.tables["reference"][["x1"]].to_numpy()
    above = x - held["strike"].to_numpy()[1:]
    pays = np.c_[np.ones(len(x)), above.clip(0) if field == "calls" else above >= 0]
    assert x[:, 0] + pays @ held["quantity"] == pytest.approx(result.tables["scenarios"]["x1"].to_numpy())
    assert held["price"].to_numpy() == pytest.approx(pays.mean(0))
    assert held["quantity"] @ held["price"] == pytest.approx(0, abs=1e-12)
    assert result.points[0].extra["margin"] > 0.9 * solve(replace(problem, field="free")).points[0].extra["margin"]
    assert result.plot("portfolio").axes


def test_a_portfolio_holds_only_the_given_strikes():
    result = learn(Shift(Call(), Lognormal(), h=0.1, field="calls", strikes=[1.1, 0.9], samples=256))
    assert result.tables["portfolio"]["strike"].tolist()[1:] == [0.9, 1.1]


def test_an_unfinished_run_says_so_and_its_bracket_holds():
    problem = Shift(Call(), Normal(1, 0.2), radius=0.1, samples=256)
    result = learn(problem, "paper", steps=2)
    assert result.status == "not_converged" and "leaves" in " ".join(result.notes)
    assert result.points[0].lower < solve(problem).points[0].value <= result.points[0].upper + 1e-12


def test_the_error_covers_the_dual_side_of_a_poor_model():
    problem = Shift(Digital(), Normal(1, 0.2), h=0.1, field="gradient", samples=256)
    point, exact = solve(problem).points[0], solve(replace(problem, field="free")).points[0]
    assert point.extra["margin_stderr"] == 0 and (point.upper, point.stderr) == pytest.approx(
        (exact.upper, exact.stderr)
    )


def network_margin(trainer):
    problem = Shift(MaxCall(), Normal(1, 0.2, dimension=2), h=0.2, power=4, keep_mean=True, samples=256)
    return learn(problem, steps=20, polish=False, trainer=trainer).points[0].extra["network_margin"]


def test_two_ranks_learn_what_one_does(tmp_path):
    assert on_two_ranks(network_margin, tmp_path) == pytest.approx([network_margin({})] * 2, rel=1e-4)
