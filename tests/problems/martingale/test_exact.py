import math

import numpy as np
import pytest
from scipy.optimize import linprog

import rrisk
from experiments.martingale.quadratic_variation import closed_form
from experiments.measure import problem_of
from rrisk import InputError, Martingale, solve
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.losses import Profile
from rrisk.functions.payoffs import BasketCall, BullSpread, Call, Custom, Digital, MaxCall, MinPut, Put

LINE = np.array([[0.7], [0.95], [1.05], [1.3]])
PLANE = np.array([[1.0, 1.0], [0.8, 1.1], [1.2, 1.25]])


def brute_force(payoff, x, axis, sign=1, weight=0.0, budget=None, floor=-np.inf):
    """The best margin over all martingale couplings with moves on a grid, for the cubic cost."""
    moves = np.stack(np.meshgrid(*[axis] * x.shape[1]), -1).reshape(-1, x.shape[1])
    ends, costs = x[:, None] + moves, np.tile(np.linalg.norm(moves, axis=1) ** 3, len(x)) / len(x)
    gains = sign * (payoff.values(ends) - payoff.values(x)[:, None]).ravel() / len(x) - weight * costs
    found = linprog(
        -gains,
        A_eq=np.kron(np.eye(len(x)), np.c_[moves, np.ones(len(moves))].T),
        b_eq=np.tile(np.eye(x.shape[1] + 1)[-1], len(x)),
        A_ub=None if budget is None else [costs],
        b_ub=None if budget is None else [budget],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        bounds=np.c_[0 * costs, (ends >= floor - 1e-12).all(-1).ravel()],
    )
    return -sign * found.fun


@pytest.mark.parametrize("payoff", [BullSpread(), Digital(1.001), Put(), Custom(lambda x: (5 * x[:, 0]).sin())])
@pytest.mark.parametrize("radius", [None, 0.1])
def test_one_asset_matches_a_linear_program(payoff, radius):
    terms = {"weight": 2.0} if radius is None else {"budget": radius**3}
    for point, sign in zip(
        solve(Martingale(payoff, LINE, h=1, weight=2, radius=radius, side="both")).points, (1, -1), strict=True
    ):
        on_grid = brute_force(payoff, LINE, np.arange(-1200, 1201) / 1000 + 0.0, sign, **terms)
        assert sign * point.extra["margin"] >= sign * on_grid - 1e-5
        assert point.extra["margin"] == pytest.approx(on_grid, rel=0.01, abs=1e-9)


@pytest.mark.parametrize("payoff", [MaxCall(), MinPut(), BasketCall(1.0, [0.7, 0.3])])
def test_two_assets_match_a_linear_program(payoff):
    point = solve(Martingale(payoff, PLANE, h=1, weight=2)).points[0]
    on_grid = brute_force(payoff, PLANE, np.linspace(-0.6, 0.6, 61), weight=2)
    assert on_grid <= point.extra["margin"] <= 1.005 * on_grid
    assert point.upper - point.lower < 1e-9
    assert point.lower_basis == point.upper_basis == "proven"


def test_nonnegative_prices_match_a_linear_program():
    x = np.array([[0.05], [0.2]])
    result = solve(Martingale(Put(0.1), x, h=1, nonnegative=True))
    on_grid = brute_force(Put(0.1), x, np.linspace(-1, 1, 2001), weight=1, floor=0)
    assert result.points[0].extra["margin"] == pytest.approx(on_grid, rel=1e-4)
    assert result.tables["scenarios"]["x1"].min() >= 0
    assert solve(Martingale(Put(0.1), x, h=1)).points[0].value > 1.5 * result.points[0].value


def test_coin_flips_match_a_search_over_distances():
    distances = np.linspace(0, 1, 20001)[:, None, None]
    flips = (BullSpread().values(LINE + distances) + BullSpread().values(LINE - distances)) / 2
    best = (flips - distances[..., 0] ** 3).max(0).mean()
    assert solve(Martingale(BullSpread(), LINE, h=1, kernel="coin_flip")).points[0].value == pytest.approx(
        best, abs=1e-5
    )


@pytest.mark.parametrize(
    ("experiment", "reference", "values", "digit"),
    [
        (["bull_spread"], 0.11052, [0.13840, 0.09736], 1e-5),
        (["bull_spread_coin_flip"], 0.11442, [0.11842, 0.11176], 1e-5),
        (["basket_call"], 0.01784, [0.01784 + 0.001237], 3e-5),
        (["max_call", "problem.kernel=two_point"], 0.1362, [0.1362 + 0.0426], 2e-4),
        (["max_call", "problem.assets=20"], 0.374, [0.374 + 0.092], 1e-3),
    ],
)
def test_independently_computed_values(experiment, reference, values, digit):
    points = solve(problem_of(f"experiment=martingale/{experiment[0]}", *experiment[1:]), "exact").points
    assert points[0].reference == pytest.approx(reference, abs=digit)
    assert [point.value for point in points] == pytest.approx(values, abs=digit)


def test_quadratic_variation_has_a_closed_form():
    point = solve(Martingale(Call(1.1), Normal(1, 0.2), order=2, weight=1.5)).points[0]
    assert point.value == pytest.approx(closed_form(1, 0.2, 1.1, 1.5), abs=4 * point.stderr)
    assert point.lower_basis == "sampled" and 0 < point.stderr < 1e-5


@pytest.mark.parametrize("penalty", [{}, {"power": 5}, {"radius": 0.3}])
@pytest.mark.parametrize("seed", range(2))
def test_the_exported_model_is_a_martingale_that_attains_the_value(seed, penalty):
    x = np.random.default_rng(seed).normal(1, 0.2, (20, 3))
    problem = Martingale(MaxCall(), x, h=0.25, **penalty)
    result = solve(problem)
    model = result.tables["scenarios"]
    weights, ends, rows = model["weight"].to_numpy(), model[["x1", "x2", "x3"]].to_numpy(), model["source_row"]
    moves = ends - x[rows]
    assert np.bincount(rows, weights) == pytest.approx(np.full(20, 1 / 20))
    assert max(np.abs(np.bincount(rows, weights * move)).max() for move in moves.T) < 1e-14
    scaled = (weights @ np.linalg.norm(moves, axis=1) ** 3) ** (1 / 3) / math.sqrt(0.25)
    charge = 0 if "radius" in penalty else 0.25 * scaled ** penalty.get("power", 3)
    assert scaled <= penalty.get("radius", np.inf) + 1e-12
    assert weights @ MaxCall().values(ends) - charge == pytest.approx(result.points[0].lower, abs=1e-12)
    assert result.points[0].width < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_values_are_ordered_and_follow_a_change_of_units(seed):
    x = np.random.default_rng(seed).normal(1, 0.2, (30, 4))
    by_kernel = [solve(Martingale(MaxCall(), x, kernel=k)).points[0].value for k in ("coin_flip", "two_point", "any")]
    assert by_kernel == sorted(by_kernel)
    bands = [point.value for point in solve(Martingale(BullSpread(), x[:, 0], h=[0, 0.1, 1], side="both")).points]
    assert bands[5] < bands[4] < bands[3] == bands[0] < bands[1] < bands[2]
    large = solve(Martingale(MaxCall(1e6), 1e6 * x, weight=1e-12)).points[0]
    assert large.value == pytest.approx(1e6 * by_kernel[2], rel=1e-9)


@pytest.mark.parametrize(
    ("payoff", "options"),
    [
        (lambda x: x[:, 0].exp(), {}),
        (lambda x: 1.1 * x[:, 0] ** 2, {"order": 2}),
        (lambda x: x[:, 0] ** 4, {"radius": 0.1}),
        (lambda x: -x[:, 0].log(), {"nonnegative": True}),
    ],
)
def test_a_payoff_that_outgrows_the_penalty_is_unbounded(payoff, options):
    result = solve(Martingale(payoff, Lognormal(), samples=256, **options))
    assert result.status == "unbounded" and result.points[0].value == math.inf


def test_a_payoff_that_grows_as_fast_as_the_cost_may_be_bounded():
    point = solve(Martingale(lambda x: x[:, 0] ** 2, LINE, order=2, radius=0.2, h=1)).points[0]
    assert point.extra["margin"] == pytest.approx(0.04, rel=1e-4)
    assert point.upper_basis == "estimate"


@pytest.mark.parametrize(
    ("payoff", "reference", "options", "message"),
    [
        (Call(), PLANE, {}, "takes 1 coordinate"),
        (Call(), LINE, {"h": -1}, "0 or more"),
        (Call(), LINE, {"order": 1}, "above 1"),
        (Call(), LINE, {"kernel": "coinflip"}, "Did you mean 'coin_flip'"),
        (MaxCall(), PLANE, {"assets": 3}, "only 2"),
        (Call(), Normal(), {"nonnegative": True}, "negative price"),
        (lambda x: x[:, 0].sqrt(), Normal(), {}, "not finite"),
        (lambda x: x.prod(1), PLANE, {}, "solver=neural"),
    ],
)
def test_bad_input_names_its_cause(payoff, reference, options, message):
    with pytest.raises(InputError, match=message):
        solve(Martingale(payoff, reference, **options), "exact")


def test_a_run_from_a_file_can_be_loaded_and_plotted(cli, tmp_path):
    (tmp_path / "prices.csv").write_text("$A$,B\n1.0,1.1\n0.9,1.2\n1.3,0.8\n")
    settings = ["payoff=max_call", "problem.assets=[1,2]", "problem.h=[0.1,0.2]", "output=run"]
    cli("problem=martingale", "data.file=prices.csv", *settings)
    result = rrisk.load(tmp_path / "run")
    assert [point.at for point in result.points] == [{"assets": n, "h": h} for n in (1, 2) for h in (0.1, 0.2)]
    assert list(result.tables["scenarios"].columns[-2:]) == ["$A$", "B"]
    assert result.plot("transform").axes[0].get_xlabel() == r"\$A\$"
    assert result.plot("assets").axes[1].get_ylabel() == "seconds"


def test_the_default_weight_on_large_prices_gets_a_warning():
    plain, with_radius = (solve(Martingale(Call(5000), [4900.0, 5100.0], radius=radius)) for radius in (None, 1000))
    assert "suits prices near 1" in plain.warnings[0] and not with_radius.warnings


def test_a_huge_price_hides_no_short_move_from_the_search():
    prices = np.r_[np.linspace(0.6, 1.4, 9), 1e14]
    searched = Custom(lambda x: (x[:, 0] - 0.7).clamp(0, 0.3), lipschitz=1)
    found, known = (
        solve(Martingale(payoff, prices, radius=0.1, h=1, order=2)).points[0]
        for payoff in (searched, BullSpread(0.7, 1))
    )
    assert found.lower == pytest.approx(known.lower, abs=1e-6) and known.lower > known.reference + 0.01
    assert found.upper >= known.lower


@pytest.mark.parametrize("family", [Martingale, rrisk.Shift])
def test_a_far_knot_does_not_blur_a_near_jump(family):
    class CappedFarOut(Digital):
        def profile(self, dimension):
            return Profile.of([1], [1, 1e14], [0, 0, 0], [0, 1, 1])

    prices = np.linspace(0.6, 1.4, 8)
    far, near = (solve(family(each, prices, radius=0.1, h=1)).points[0] for each in (CappedFarOut(1), Digital(1)))
    assert far.bounds == pytest.approx(near.bounds, rel=1e-7)
