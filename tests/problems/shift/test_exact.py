import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize_scalar

from experiments.measure import problem_of
from experiments.shift.closed_forms import CLOSED_FORMS
from rrisk import Martingale, Shift, solve
from rrisk.distributions.markets import Atoms, BrownianPaths
from rrisk.functions.books import FactorSum
from rrisk.functions.payoffs import BasketCall, BullSpread, Call, Custom, Digital, Domes, MaxCall, MinPut
from tests.problems.shift.oracles import LINE, PLANE, brute_force, exported, grid, recount

WAVE = Custom(lambda x: (5 * x[:, 0]).sin() / 5, lipschitz=1)
TERMS = [
    {"weight": 2},
    {"radius": 0.1},
    {"radius": 0.1, "order": 3, "keep_mean": True},
    {"weight": 1.5, "order": 1.5, "keep_mean": True},
]


def assert_matches(result, on_grid, share):
    """The grid holds only some of the moves, so no bound may fall short of it, and it nearly reaches the value."""
    for point in result.points:
        sign, margin = 1 if point.side == "worst" else -1, on_grid(point.side)
        assert point.lower_basis == point.upper_basis == "proven"
        assert sign * ((point.upper if sign > 0 else point.lower) - point.reference) >= sign * margin - 1e-9
        assert sign * point.extra["margin"] >= sign * margin * (1 - 1e-4) - 1e-9
        assert point.extra["margin"] == pytest.approx(margin, rel=share, abs=1e-9)
    assert result.converged


@pytest.mark.parametrize(
    ("payoff", "terms"), [*((BullSpread(), terms) for terms in TERMS), (Digital(1.0001), TERMS[1]), (WAVE, TERMS[3])]
)
def test_one_coordinate_matches_a_linear_programme(payoff, terms):
    problem = Shift(payoff, LINE, side="both", **terms)
    result = solve(problem, "exact")
    assert_matches(result, lambda side: brute_force(payoff, LINE, grid(0.6, 600), side, **terms), 0.02)
    recount(problem, result)


@pytest.mark.parametrize(
    ("payoff", "terms"),
    [
        (MaxCall(), TERMS[0]),
        (MaxCall(), {"order": 3, "weight": 8}),
        (MinPut(), {"weight": 2, "keep_mean": True}),
        (BasketCall(1.0, [0.7, 0.3]), TERMS[1]),
    ],
)
def test_two_coordinates_match_a_linear_programme(payoff, terms):
    problem = Shift(payoff, PLANE, side="both", **terms)
    result = solve(problem, "exact")
    assert_matches(result, lambda side: brute_force(payoff, PLANE, grid(0.4, 16, 2), side, **terms), 0.03)
    recount(problem, result)


@pytest.mark.parametrize("terms", [{"radius": 0.02}, {"radius": 0.02, "keep_mean": True}, {"weight": 0.7}])
def test_order_one_matches_a_linear_programme(terms):
    problem = Shift(BullSpread(), LINE, order=1, side="both", **terms)
    result = solve(problem, "exact")
    assert_matches(result, lambda side: brute_force(BullSpread(), LINE, grid(1, 200), side, 1, **terms), 1e-6)
    recount(problem, result)


def test_a_power_of_the_distance_is_the_best_of_all_radii():
    def loss(radius):
        return 0.5 * 30 * (radius / 0.5) ** 4 - brute_force(BullSpread(), LINE, grid(0.5, 200), radius=radius)

    problem = Shift(BullSpread(), LINE, h=0.5, weight=30, power=4)
    result = solve(problem)
    best = minimize_scalar(loss, bounds=(0, 0.5), options={"xatol": 1e-4})
    assert result.points[0].extra["margin"] == pytest.approx(-best.fun, rel=1e-3)
    recount(problem, result)


@pytest.mark.parametrize(("payoff", "terms"), [(BullSpread(), {"radius": 0.1}), (WAVE, {"weight": 1})])
def test_moments_match_a_linear_programme(payoff, terms):
    moves, bounds = grid(1, 400), [{"function": "move", "at_most": 0.02}, {"function": "square", "at_most": 0.015}]
    limits = [(moves[:, 0], 0.02), (moves[:, 0] ** 2, 0.015)]
    problem = Shift(payoff, LINE, moments=bounds, side="both", **terms)
    result = solve(problem, "exact")
    assert_matches(result, lambda side: brute_force(payoff, LINE, moves, side, limits=limits, **terms), 0.005)
    recount(problem, result)
    starts, ends, weights = exported(result)
    for start in LINE[:, 0]:
        chances, made = 4 * weights[starts[:, 0] == start], (ends - starts)[starts == start]
        assert chances @ made <= 0.02 + 1e-9 and chances @ made**2 <= 0.015 + 1e-9


def test_a_moment_of_the_users_own_is_kept_and_the_dual_side_called_loose():
    moves = grid(1, 500)
    result = solve(Shift(Call(), LINE, moments=[{"function": lambda y: y[:, 0] ** 4, "at_most": 1e-4}]), "exact")
    on_grid = brute_force(Call(), LINE, moves, limits=[(moves[:, 0] ** 4, 1e-4)])
    assert result.points[0].extra["margin"] == pytest.approx(on_grid, rel=1e-3)
    assert result.points[0].upper > result.points[0].value and "dual side is loose" in " ".join(result.notes)


def test_a_call_on_a_normal_has_a_closed_form():
    """The C-transform at the cost |y|² / h is a call whose strike is lower by h / 4."""

    def bachelier(strike):
        return (1 - strike) * stats.norm.cdf((1 - strike) / 0.2) + 0.2 * stats.norm.pdf((1 - strike) / 0.2)

    result = solve(Shift(Call(1.1), stats.norm(1, 0.2), h=[0.1, 0.4]))
    for point in result.points:
        assert point.lower_basis == point.upper_basis == "sampled" and 0 < point.stderr < 1e-4
        assert point.value == pytest.approx(bachelier(1.1 - point.at["h"] / 4), abs=4 * point.stderr)
    table = result.tables["transform"].query("point == 1")
    assert table["transform"].to_numpy() == pytest.approx((table["x1"] - 1).clip(0).to_numpy(), abs=1e-12)


def test_a_second_moment_has_a_closed_form_and_without_a_lipschitz_constant_no_bound():
    """By the triangle inequality in L², the root mean square moves by at most the radius."""
    size = np.sqrt((LINE**2).mean())
    worst, best = solve(Shift(lambda x: x[:, 0] ** 2, LINE, radius=0.3, side="both")).points
    assert (worst.value, best.value) == pytest.approx([(size + 0.3) ** 2, (size - 0.3) ** 2], rel=1e-4)
    assert (worst.lower_basis, worst.upper_basis) == (best.upper_basis, best.lower_basis) == ("proven", "estimate")


def test_order_one_gains_the_lipschitz_constant_times_the_radius():
    point = solve(Shift(Call(2), LINE, order=1, radius=0.1)).points[0]
    assert (point.lower, point.upper) == pytest.approx((0.1, 0.1), rel=1e-4)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_weak_transport_cases_match_their_closed_forms(name):
    point = solve(problem_of(f"experiment=shift/{name}", "problem.samples=1024"), "exact").points[0]
    assert point.value == pytest.approx(CLOSED_FORMS[name](), abs=4 * point.stderr)
    assert point.stderr < 0.02 * point.extra["margin"] and point.extra["open_share"] < 1e-4


@pytest.mark.parametrize(
    ("name", "reference", "worst", "digit"),
    [
        ("three_epicentres", 0.597224, 0.666789, 1e-6),
        ("one_city", 0.2375, 0.2947, 1e-4),
        ("two_cities", 0.095, 0.1392, 1e-4),
    ],
)
def test_the_earthquakes_match_their_reference_values(name, reference, worst, digit):
    point = solve(problem_of(f"experiment=shift/{name}"), "exact").points[0]
    error = digit + 3 * (point.stderr or 0)
    assert (point.reference, point.value) == pytest.approx((reference, worst), abs=error)
    assert error < 5e-4 and point.extra["open_share"] < 0.01


def test_a_drift_is_measured_in_the_cameron_martin_norm():
    """The end of the path gains volatility * sqrt(maturity) for each unit of distance, by a constant drift."""
    paths = BrownianPaths(steps=4, maturity=2.0, volatility=0.3)
    result = solve(Shift(BasketCall(-9, [0, 0, 0, 1]), paths, radius=0.5, norm="cameron_martin", samples=256))
    starts, ends, weights = exported(result)
    assert weights @ (ends - starts) == pytest.approx(0.5 * 0.3 * np.sqrt(2) * np.arange(1, 5) / 4)


def test_the_standardised_norm_ignores_the_units_of_each_column():
    units = np.array([1e-3, 1e4])
    plain, scaled = (
        solve(Shift(BasketCall(2.0, 1 / each), PLANE * each, radius=0.5, norm="standardised")).points[0].value
        for each in (np.ones(2), units)
    )
    assert (
        plain
        == pytest.approx(scaled)
        == solve(Shift(BasketCall(2.0, PLANE.std(0)), PLANE / PLANE.std(0), radius=0.5)).points[0].value
    )


def test_weights_count_as_repeated_rows():
    weighted = solve(Shift(BullSpread(), Atoms(LINE, [2, 0, 1, 3]), radius=0.1, keep_mean=True))
    repeated = solve(Shift(BullSpread(), LINE[[0, 0, 2, 3, 3, 3]], radius=0.1, keep_mean=True))
    assert weighted.points[0].value == pytest.approx(repeated.points[0].value)
    assert set(weighted.tables["scenarios"]["source_row"]) == {0, 2, 3}


def test_a_small_ball_splits_an_atom():
    result = solve(Shift(Digital(1.0), [0.0], radius=0.1))
    assert (result.points[0].lower, result.points[0].upper) == pytest.approx((0.01, 0.01))  # Chebyshev's bound
    assert sorted(result.tables["scenarios"]["weight"]) == pytest.approx([0.01, 0.99])


def test_nothing_moves_to_where_the_payoff_is_undefined():
    result = solve(Shift(lambda x: x[:, 0].sqrt(), [0.01, 0.04], side="best"))
    assert result.points[0].value == pytest.approx((0.01**2 + 0.04**2) / 2, abs=1e-3)
    assert result.tables["scenarios"]["x1"].min() >= 0


def test_a_peak_between_the_nodes_is_inside_the_proven_side():
    spike = Custom(lambda x: (0.01 - 10 * (x - x.new_tensor([1.0123, 1.0456])).norm(dim=1)).relu(), lipschitz=10)
    point = solve(Shift(spike, PLANE)).points[0]
    assert point.upper >= (0.01 - 0.0123**2 - 0.0456**2) / 4 and point.upper_basis == "proven"


def test_a_wrong_lipschitz_constant_gives_no_bound():
    result = solve(Shift(Custom(lambda x: 5 * x[:, 0], lipschitz=1), LINE, radius=0.1))
    assert result.points[0].bounds[1] is None and "lipschitz" in " ".join(result.warnings).lower()


def test_the_hints_of_a_dome_hold():
    dome, x = Domes([2.0], [0.5], [[0.0]]), torch.linspace(-0.6, 0.6, 20_001, dtype=torch.float64)[:, None]
    (slopes,) = torch.autograd.grad(dome(x.requires_grad_()).sum(), x, create_graph=True)
    (bends,) = torch.autograd.grad(slopes.sum(), x)
    assert slopes.abs().max() <= dome.lipschitz(1)
    assert dome.curvature()[0] <= bends.min() and bends.max() <= dome.curvature()[1]


def test_a_huge_value_leaves_the_grid_fine_for_the_others():
    prices = np.r_[np.linspace(0.6, 1.4, 199), 1e14]
    searched = Custom(lambda x: (x[:, 0] - 0.7).clamp(0, 0.3), lipschitz=1)
    found, known = (solve(Shift(payoff, prices, radius=0.1)).points[0] for payoff in (searched, BullSpread(0.7, 1)))
    assert found.certified and found.lower == pytest.approx(known.lower, abs=1e-6) and found.upper >= known.lower


@pytest.mark.parametrize("family", [Shift, Martingale])
@pytest.mark.parametrize("factors", [1, 3])
def test_no_grid_is_valued_after_the_time_limit(family, factors):
    rows = []
    wave = Custom(lambda x: rows.append(len(x)) or x[:, 0].sin(), lipschitz=1)
    x = np.random.default_rng(0).normal(size=(20, factors))
    problem = family(FactorSum(wave) if factors > 1 else wave, x, radius=0.3, order=2, h=1)
    late = solve(problem, "exact", max_seconds=1e-9)
    assert late.status == "time_limit" and max(rows) < 2**15
    truth = solve(problem, "exact").points[0]
    assert late.points[0].lower <= truth.upper and (late.points[0].upper or np.inf) >= truth.lower
