import numpy as np
import pytest
import torch

from rrisk import Martingale, solve
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.payoffs import BullSpread, Custom, Digital, GeometricPut, MaxCall, MinPut
from rrisk.problems.martingale.networks import AnchoredKernel, PublishedKernel
from tests.ddp import on_two_ranks


def learn(problem, solver="neural", steps=60, **settings):
    return solve(problem, solver, steps=steps, progress=False, **settings)


@pytest.mark.parametrize("network", [AnchoredKernel, PublishedKernel])
@pytest.mark.parametrize("kernel", ["any", "two_point", "coin_flip"])
@pytest.mark.parametrize("assets", [1, 3, 20])
def test_any_weights_give_a_nonnegative_martingale(network, kernel, assets):
    torch.manual_seed(0)
    model, x = network(assets, kernel, True, 8, 2), torch.rand(50, assets, dtype=torch.float64)
    with torch.no_grad():
        for weights in model.parameters():
            weights.normal_(0, 0.4)
        moves, chances = model(x, 0.1)
    assert moves.abs().max() > 0.01 and (x[:, None] + moves).min() >= 0
    assert (chances[..., None] * moves).sum(1).abs().max() < 1e-12
    assert chances.sum(1).numpy() == pytest.approx(1) and chances.shape[1] <= (assets + 1 if kernel == "any" else 2)
    if kernel == "coin_flip":
        assert (chances == 0.5).all()


@pytest.mark.parametrize(
    ("payoff", "reference", "options"),
    [
        (BullSpread(), Lognormal(), {"side": "both", "h": [0, 0.02, 0.1]}),
        (BullSpread(), Lognormal(), {"kernel": "coin_flip", "power": 10, "weight": 2e6}),
        (Digital(), Normal(1, 0.2), {"radius": 0.2}),
        (MaxCall(1e4), Normal(1e4, 2e3, dimension=5), {"weight": 1e-8}),
        (MinPut(), Normal(1, 0.2, dimension=3), {"kernel": "two_point"}),
    ],
)
def test_the_bracket_holds_the_exact_value_closely(payoff, reference, options):
    problem = Martingale(payoff, reference, samples=512, **options)
    result = learn(problem)
    assert result.converged
    for point, exact in zip(result.points, solve(problem, "exact").points, strict=True):
        assert point.lower <= exact.upper * (1 + 1e-9) and exact.lower <= point.upper * (1 + 1e-9)
        assert point.extra["margin"] == pytest.approx(exact.extra["margin"], rel=0.01)


def test_the_network_alone_finds_most_of_a_max_call():
    problem = Martingale(MaxCall(), Normal(1, 0.2, dimension=20), samples=512)
    result = learn(problem, steps=250, polish=False)
    assert result.points[0].extra["margin"] > 0.9 * solve(problem, "exact").points[0].extra["margin"]
    moves, chances = result.model()(torch.ones(3, 20, dtype=torch.float64), 1 / 12)
    assert (chances[..., None] * moves).sum(1).abs().max() < 1e-12


def test_a_quadratic_splits_along_its_largest_curvature():
    problem = Martingale(lambda x: x**2 @ x.new_tensor([2, 1, -1]), Normal(dimension=3), h=1, samples=256)
    point = learn(problem).points[0]
    assert point.extra["margin"] == pytest.approx(4 * 2**3 / 27, rel=1e-3)  # the maximum of 2 r² - r³
    assert point.extra["second_order_margin"] == pytest.approx(4 * 2**3 / 27)
    assert point.upper is None


def test_a_jump_in_several_assets_is_found():
    x = np.random.default_rng(0).normal(0.5, 0.2, (200, 4))
    exact = solve(Martingale(Digital(), x.sum(1) / 2)).points[0].value
    found = learn(Martingale(lambda x: (x.sum(1) >= 2).to(x.dtype), x)).points[0].value
    assert 0.99 * exact <= found <= exact + 1e-9


def test_a_fall_to_zero_is_found():
    x, fall = np.array([[0.5] + [1.1] * 9]), 0.1
    by_hand = GeometricPut().values(np.array([[0.0] + [1.1] * 9, [0.5 / (1 - fall)] + [1.1] * 9])) @ [fall, 1 - fall]
    by_hand -= fall * 0.5**3 + (1 - fall) * (0.5 * fall / (1 - fall)) ** 3
    result = learn(Martingale(GeometricPut(), x, h=1, nonnegative=True))
    assert result.points[0].value >= by_hand
    assert result.tables["scenarios"].iloc[:, 3:].min().min() == 0


def test_a_stated_lipschitz_constant_gives_a_dual_side():
    x = np.linspace(0.6, 1.4, 30)
    point = learn(Martingale(Custom(BullSpread(), lipschitz=1), x)).points[0]
    assert point.lower - 1e-9 <= solve(Martingale(BullSpread(), x)).points[0].value <= point.upper
    assert point.upper_basis == "proven" and point.width < 0.01


def test_an_unfinished_run_says_so():
    problem = Martingale(MaxCall(), Normal(1, 0.2, dimension=5), samples=256)
    result = learn(problem, "paper", steps=20)
    assert result.status == "not_converged"
    assert result.points[0].lower < solve(problem).points[0].value < result.points[0].upper


def network_margin(trainer):
    problem = Martingale(MaxCall(), Normal(1, 0.2, dimension=2), power=6, samples=256)
    return learn(problem, steps=20, polish=False, trainer=trainer).points[0].extra["network_margin"]


def test_two_ranks_learn_what_one_does(tmp_path):
    assert on_two_ranks(network_margin, tmp_path) == pytest.approx([network_margin({})] * 2, rel=1e-4)
