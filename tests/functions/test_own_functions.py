"""A user's loss, cost or penalty is taken as the function that is really called, and its claims are checked."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

from rrisk import InputError, Point, Result
from rrisk.functions import costs, losses, payoffs
from rrisk.functions.budgets import Penalty, as_penalty
from rrisk.functions.checked import CheckedLoss, checked_loss, fresh_value, is_random, qualified
from rrisk.functions.probes import noise_level, require_independent_rows
from rrisk.functions.structure import structure_of

REGIONS = ["anywhere", "nonnegative", "marginals"]


def scenarios(dimension, unit=1.0, rows=300):
    return unit * np.random.default_rng(0).lognormal(sigma=0.4, size=(rows, dimension))


def builtins(unit):
    return [
        (losses.Sum(), 3),
        (losses.Maximum(), 3),
        (losses.StopLoss(3 * unit), 3),
        (losses.Layer(3 * unit, unit), 3),
        (losses.Variance(), 3),
        (losses.Variance(), 1),
        (losses.MaxAffine([[1, -2], [0.5, 3]], [0, -unit]), 2),
        (payoffs.Call(unit), 1),
        (payoffs.Put(unit), 1),
        (payoffs.Digital(unit), 1),
        (payoffs.BullSpread(0.9 * unit, 1.2 * unit), 1),
        (payoffs.BasketCall(unit, [0.3, 0.7]), 2),
        (payoffs.MaxCall(unit), 4),
        (payoffs.MinPut(unit), 4),
        (payoffs.GeometricPut(unit), 1),
        (payoffs.GeometricPut(unit), 3),
        (payoffs.Domes([unit, -unit], [unit, unit / 2], [[unit, unit], [0, unit]]), 2),
    ]


def structure(loss, dimension):
    known = structure_of(loss, dimension)
    found = [known.pieces, known.profile, known.lipschitz, known.steepness(np.zeros(dimension), np.ones(dimension))]
    return [part is not None for part in (*found, known.extremes, known.curvature, known.growth)]


def bracket():
    sides = {"lower": 1.0, "upper": 2.0, "lower_basis": "proven", "upper_basis": "proven"}
    points = [Point(at={}, side=side, reference=1.5, value=1.5, **sides) for side in ("worst", "best")]
    return Result(problem="shift", status="converged", points=points)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e12])
def test_what_the_builtin_losses_declare_passes_the_checks(unit):
    for loss, dimension in builtins(unit):
        x = scenarios(dimension, unit)
        x[:5] = unit  # Ties, at the strikes.
        fitted = loss.fitted(x.mean(0))
        checked = CheckedLoss(loss, fitted, x, "anywhere")
        np.testing.assert_allclose(checked.values(x), fitted.values(x), rtol=1e-9, atol=1e-12 * unit)
        assert qualified(bracket(), checked).warnings == (), loss
        assert structure(checked, dimension) == structure(fitted, dimension), loss
        np.testing.assert_allclose(checked.gradient(x[5:]), fitted.gradient(x[5:]), rtol=1e-9)
        assert not isinstance(checked_loss(loss, x), CheckedLoss)


class CappedCall(payoffs.Call):
    def __call__(self, x):
        return super().__call__(x).clamp(max=1e3)


class Capping:
    def __call__(self, x):
        return super().__call__(x).clamp(max=1e3)


class CappedStopLoss(Capping, losses.StopLoss):
    pass


class CappedInNumpy(losses.StopLoss):
    def values(self, risks):
        return np.minimum(super().values(risks), 1e3)


class CappedCustom(Capping, payoffs.Custom):
    pass


def patched():
    loss = losses.MaxAffine([[0], [1]], [0, -1])
    loss.values = lambda risks: (risks[:, 0] - 1).clip(0, 1e3)
    return loss


@pytest.mark.parametrize(
    "loss",
    [CappedCall(1), CappedStopLoss(1), CappedInNumpy(1), patched(), CappedCustom(payoffs.Call(1), lipschitz=1)],
    ids=lambda loss: type(loss).__name__,
)
def test_a_replaced_function_inherits_no_structure_though_it_differs_only_far_away(loss):
    checked = checked_loss(loss, scenarios(1))
    x = np.array([[0.5], [3.0], [5e3]])
    assert not any(structure(checked, 1)) and not checked.warnings
    assert checked.values(x).tolist() == checked(torch.tensor(x)).tolist() == [0, 2, 1e3]
    np.testing.assert_allclose(checked.gradient(x)[:, 0], [0, 1, 0], atol=1e-8)


def test_a_patched_class_inherits_no_structure(monkeypatch):
    monkeypatch.setattr(payoffs.MaxCall, "__call__", lambda self, x: x[..., 0].sin())
    assert not any(structure(checked_loss(payoffs.Call(1), scenarios(1)), 1))


def test_a_subclass_that_keeps_the_function_keeps_the_structure():
    checked = pickle.loads(pickle.dumps(checked_loss(Named(1.5), scenarios(1))))
    assert structure(checked, 1) == structure(payoffs.Call(1.5), 1)
    assert (checked.strike, checked.name) == (1.5, "my call")


class Named(payoffs.Call):
    name = "my call"


def declaring(function, **members):
    return type("Own", (losses.Loss,), {"__call__": lambda self, x: function(x), **members})()


FALSE = {
    "Lipschitz": losses.Custom(lambda x: 1.01 * x.sum(-1), lipschitz=1),
    "Lipschitz constant": payoffs.Custom(lambda x: (x[:, 0] > 1.3).double(), growth=0, lipschitz=100),
    "growth": payoffs.Custom(lambda x: x.abs().sum(-1) ** 1.1, growth=1),
    "declared growth": payoffs.Custom(lambda x: x.sum(-1).exp(), growth=2),
    "pieces": declaring(lambda x: x.sum(-1).clamp(max=4), pieces=lambda self, d: (np.ones((1, d)), np.zeros(1))),
    "profile": declaring(lambda x: x.sum(-1).abs(), profile=lambda self, d: losses.StopLoss(0).profile(d)),
    "extremes": declaring(lambda x: x.sum(-1).sin(), extremes=lambda self: (-1, 0.9)),
    "curvature": declaring(lambda x: x.square().sum(-1), curvature=lambda self: (0, 1.9)),
    "convexity": declaring(lambda x: x.abs().sum(-1).sqrt(), convex_in_prices=True),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_declaration_that_is_false_near_the_reference_is_dropped_with_a_warning(name):
    checked = checked_loss(FALSE[name], scenarios(2))
    assert not any(structure(checked, 2)[:-1]) and not checked.structure.convex_in_prices
    assert checked.structure.growth in (None, 0)
    result = qualified(bracket(), checked)
    assert len(result.warnings) == 1 and name in result.warnings[0]
    assert result.points == bracket().points  # No solver saw the declaration.


def test_a_declaration_that_fails_where_the_run_goes_loses_the_dual_side():
    steep_far_out = losses.Custom(lambda x: x[:, 0] + 5 * (x[:, 0] - 500).clamp(0, 1), lipschitz=1)
    checked = checked_loss(steep_far_out, scenarios(1))
    assert checked.structure.lipschitz == 1 and not checked.warnings
    checked.values(np.linspace(0, 1000, 4001)[:, None])
    result = qualified(bracket(), checked)
    assert [point.bounds for point in result.points] == [(1.0, None), (None, 2.0)]
    assert "Lipschitz constant near [500." in result.warnings[0]


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("noise", [lambda n: torch.randn(n), lambda n: torch.tensor(np.random.normal(size=1))])
def test_noise_from_torch_or_numpy_is_found(region, noise):
    pricer = payoffs.Custom(lambda x: x.sum(-1) + 1e-3 * noise(len(x)), lipschitz=2)
    checked = checked_loss(pricer, scenarios(2), region=region)
    result = qualified(bracket(), checked)
    assert is_random(checked) and checked.structure.lipschitz is None
    assert [point.bounds for point in result.points] == [(None, None)] * 2
    assert len(result.warnings) == 1 and "random" in result.warnings[0]


@pytest.mark.parametrize(("mass", "side", "truth"), [(None, "worst", 4.5), (0.2, "worst", 8.5), (0.2, "best", 8.5)])
def test_a_fresh_value_covers_the_truth_even_if_rows_share_their_noise(mass, side, truth):
    rng = np.random.default_rng(0)
    points = np.arange(10.0)[:, None]

    def pricer(x):
        return x[:, 0] + rng.normal() + rng.normal(size=len(x))

    found = np.array([fresh_value(pricer, points, np.full(10, 0.1), mass, side) for _ in range(40)])
    assert 0.7 < np.sqrt(np.mean(((found[:, 0] - truth) / found[:, 1]) ** 2)) < 1.3


def test_a_fresh_tail_of_pure_noise_errs_on_the_safe_side():
    rng = np.random.default_rng(0)
    model = (lambda x: rng.normal(size=len(x))), np.zeros((1000, 1)), np.full(1000, 1e-3), 0.05
    (low, error), (high, _) = fresh_value(*model, "worst"), fresh_value(*model, "best")
    assert abs(low) < 3 * error < high


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x.sum(-1) - x.sum(-1).mean()) ** 2,
        lambda x: x.sum(-1) + 0.01 * x.max(),
        lambda x: (x.sum(-1) > x.sum(-1).quantile(0.9)).double(),
        lambda x: x.sum(-1) / len(x),
        lambda x: x.sum(-1).sort().values,
        lambda x: x.sum(-1) + torch.randn(len(x), generator=torch.Generator().manual_seed(0)),
        lambda x: x.sum(-1) - x.mean() + 1e-3 * torch.randn(len(x)),
    ],
)
def test_a_function_of_the_whole_batch_is_refused(function, region):
    with pytest.raises(InputError, match=r"depends on the other rows.*last axis"):
        checked_loss(function, scenarios(2), region=region)


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1, 0), (1e12, 0), (1, 1e6)])
def test_rounding_raises_no_alarm(unit, offset, region):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(40, 300), torch.nn.ReLU(), torch.nn.Linear(300, 1))
    slopes = torch.full((40,), 1 / 40)
    honest = [
        losses.Custom(lambda x: network(x.float() / unit).double() * unit),
        losses.Custom(lambda x: (x.float() @ slopes - offset - unit).relu(), lipschitz=1 / 40),
        losses.Custom(lambda x: (x.float() @ slopes > offset + unit).double()),
        payoffs.Custom(lambda x: unit * torch.log(1 + torch.exp((x[:, 0] - offset) / unit)), lipschitz=1),
        payoffs.Custom(lambda x: torch.distributions.Exponential(1.0).cdf(x[:, 0] / unit), growth=0),
    ]
    x = offset + scenarios(40, unit)
    for loss in honest:
        checked = checked_loss(loss, x, region=region)
        checked.values(x)
        assert qualified(bracket(), checked).warnings == (), honest.index(loss)


class InNumpy(costs.L1):
    def of(self, differences):
        return np.max(np.abs(differences), axis=-1)


class InTorch(costs.Euclidean):
    def of(self, differences):
        return differences.abs().amax(-1)


@pytest.mark.parametrize("cost", [InNumpy(weights=2), InTorch(weights=2)])
def test_an_own_cost_has_no_known_form_and_takes_arrays_and_tensors(cost):
    checked = costs.checked_cost(cost, 2)
    moves = torch.tensor([[[1.0, -3.0]]], dtype=torch.float64, requires_grad=True)
    checked.of(moves).sum().backward()
    assert not checked.separable and not checked.euclidean
    assert checked.of(moves.detach().numpy()).tolist() == [[3.0]]
    np.testing.assert_allclose(moves.grad, [[[0, -1]]], atol=1e-8)
    assert checked.given_weights("ab").tolist() == [2, 2]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: d.sum(-1), "none negative"),
        (lambda d: abs(d).sum(-1) / abs(d).max(), "other rows"),
        (lambda d: abs(d).sum(-1) * np.random.rand(), "random"),
    ],
)
def test_what_is_no_cost_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        costs.checked_cost(type("Own", (costs.L1,), {"of": lambda self, d: function(d)})(), 2)


@dataclass(frozen=True)
class Charged(Penalty):
    function: object = None

    def charge(self, distance):
        return self.function(distance)


@pytest.mark.parametrize(
    ("function", "slack"), [(lambda d: 2 * d**3, 1e-9), (lambda d: max(d - 1, 0) * 3, 1e-9), (lambda d: d**0.5, 0.02)]
)
def test_the_conjugate_of_an_own_penalty_is_never_too_low(function, slack):
    penalty = as_penalty(Charged(function=function), largest_cost=5.0)
    costs_tried = np.linspace(0, 5, 50_001)
    charges = np.array([function(cost) for cost in costs_tried])
    for multiplier in (0.0, 0.3, 1.0, 4.0):
        truth = (multiplier * costs_tried - charges).max()
        assert truth - 1e-11 <= penalty.conjugate(multiplier) <= truth + 1e-7 + slack * 5 * multiplier


def test_shared_noise_that_starts_quietly_is_not_taken_for_other_rows():
    rng = np.random.default_rng(0)
    quiet_start = iter([1e-4, -1e-4])
    points = scenarios(2)
    values = points.sum(1)

    def pricer(rows):
        return rows.sum(1) + next(quiet_start, 0.01 * rng.normal())

    noise = noise_level(pricer, points, values)
    assert noise > 0.01
    require_independent_rows(pricer, points, values, noise, "the payoff")


def test_a_huge_charge_far_out_hides_no_bend_of_an_own_penalty():
    def charge(distance):  # It is concave, with a step, until it soars.
        return min(3 * distance, 0.3) + 1e30 * max(distance - 1, 0)

    penalty = as_penalty(Charged(function=charge), largest_cost=5.0)
    for multiplier in np.linspace(0.299, 0.303, 41):
        assert penalty.conjugate(multiplier) >= max(multiplier - 0.3, 0) - 1e-11


@pytest.mark.parametrize(
    "make", [lambda each: losses.MaxAffine(each), lambda each: payoffs.BasketCall(0, each), losses.Trigger]
)
def test_numbers_in_a_series_are_matched_to_the_risks_by_name(make):
    x = scenarios(2)
    labelled = make(pd.Series({"Motor": 0.5, "Fire": 1.5}))
    assert labelled.named(["Fire", "Motor"]).values(x).tolist() == make([1.5, 0.5]).values(x).tolist()
    with pytest.raises(InputError, match="'Marine' is missing"):
        labelled.named(["Fire", "Marine"])


def test_a_costs_weights_in_a_series_are_matched_by_name():
    assert costs.L1(weights=pd.Series({"Motor": 2, "Fire": 3})).given_weights(["Fire", "Motor"]).tolist() == [3, 2]
