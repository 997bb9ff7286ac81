"""Users' own payoffs and references, in both families."""

import numpy as np
import pytest
import torch
from scipy import stats

from experiments.measure import problem_of
from rrisk import InputError, Joint, Martingale, Shift, solve
from rrisk.distributions.copulas import Clayton
from rrisk.distributions.markets import Normal
from rrisk.functions.losses import Layer, StopLoss
from rrisk.functions.payoffs import BasketCall, BullSpread, Call, Custom
from tests.problems.shift.oracles import LINE, PLANE

both_families = pytest.mark.parametrize("family", [Shift, Martingale])
TERMS = {"order": 2, "h": 1, "weight": 1.5}


class CappedCall(Call):
    def __call__(self, x):
        return super().__call__(x).clamp(max=0.2)


@both_families
def test_a_subclass_does_not_inherit_its_parents_proof(family):
    capped = solve(family(CappedCall(1.0), LINE, side="both", **TERMS))
    truths = solve(family(BullSpread(1.0, 1.2), LINE, side="both", **TERMS)).points
    assert truths[1].value < truths[1].reference
    for point, truth in zip(capped.points, truths, strict=True):
        assert point.value == pytest.approx(truth.value, rel=1e-3) and not point.certified


@both_families
def test_a_false_lipschitz_constant_gives_no_bound(family):
    result = solve(family(Custom(lambda x: 5 * (x[:, 0] - 1).abs(), lipschitz=1), LINE, **TERMS))
    assert result.points[0].bounds[1] is None and "Lipschitz" in " ".join(result.warnings)


@both_families
def test_a_declaration_that_fails_only_where_the_run_goes_gives_no_bound(family):
    spike = Custom(lambda x: (0.5 - 2000 * (x[:, 0] - 1.1234).abs()).relu(), lipschitz=1)
    result = solve(family(spike, LINE, **TERMS))
    assert result.points[0].bounds[1] is None and "Lipschitz" in " ".join(result.warnings)


@both_families
@pytest.mark.parametrize(("solver", "settings"), [("exact", {}), ("neural", {"steps": 5, "progress": False})])
def test_a_random_payoff_is_valued_afresh(family, solver, settings):
    torch.manual_seed(0)
    x = np.linspace(0.8, 1.2, 5)
    result = solve(family(lambda x: Call()(x) + 0.01 * torch.randn_like(x[:, 0]), x, **TERMS), solver, **settings)
    (point,), model = result.points, result.tables["scenarios"]
    noise_free = model["weight"] @ Call().values(model[["x1"]].to_numpy()) - point.extra["penalty"]
    assert point.value == pytest.approx(noise_free, abs=4 * point.stderr) and 0 < point.stderr < 0.005
    assert point.extra["margin"] > 0
    assert (point.lower_basis, point.upper) == ("sampled", None)
    assert not result.converged and "random" in " ".join(result.warnings)


@both_families
def test_a_payoff_that_depends_on_the_batch_is_refused(family):
    with pytest.raises(InputError, match="other rows"):
        family(lambda x: (x[:, 0] - x[:, 0].mean()).relu(), LINE)


@both_families
def test_one_bound_is_not_convergence(family):
    x = np.random.default_rng(0).normal(size=(30, 10))
    result = solve(family(lambda x: (x > 0).all(1).to(x.dtype), x, **TERMS), steps=5, progress=False)
    assert result.status == "not_converged" and "no upper bound is known" in result.summary().replace("\n  ", " ")


def test_a_gap_is_not_measured_against_the_spread_of_the_loss():
    """The published search misses the narrow peak next to 0. The other scenarios only make the spread large."""

    def loss(x):
        return 0.01 * ((x[:, 0] - 0.005).abs() < 3e-4) + 1e3 * x[:, 0].sign() * (x[:, 0].abs() > 5) + 0 * x[:, 0]

    result = solve(Shift(loss, [-10, 0, 10], weight=100), "paper")
    assert result.points[0].extra["open_share"] == pytest.approx(1)
    assert result.status == "not_converged"


@both_families
def test_a_figure_of_zero_is_certified(family):
    result = solve(family(BullSpread(), [0.1, 0.2], radius=0.1, side="best"))
    assert result.points[0].bounds == (0, 0) and result.converged and not result.warnings


@both_families
def test_a_loss_of_aggregation_is_the_payoff_that_it_equals(family):
    as_loss, as_payoff = (
        solve(family(each, PLANE, **TERMS)).points[0] for each in (StopLoss(2), BasketCall(2, [1, 1]))
    )
    assert as_loss.bounds == pytest.approx(as_payoff.bounds) and as_loss.certified


@both_families
def test_a_joint_is_a_reference(family):
    def point(reference):
        return solve(family(Layer(0.5, 1), reference, samples=1024, **TERMS)).points[0]

    joint, normal = point(Joint([stats.norm(), stats.norm()])), point(Normal(dimension=2))
    assert joint.value == pytest.approx(normal.value, abs=4 * joint.stderr)
    dependent = Joint([stats.norm(), stats.norm()], Clayton(2.0))
    drawn, given = point(dependent), point(dependent.sample(2**12, seed=0))
    assert drawn.value == pytest.approx(given.value, abs=5 * drawn.stderr) and drawn.lower_basis == "sampled"


@pytest.mark.parametrize("family", ["shift", "martingale"])
def test_the_command_line_takes_a_loss_and_a_marginal(family):
    problem = problem_of(f"problem={family}", "loss=stop_loss", "loss.retention=2", "marginal=lognormal")
    assert isinstance(problem.payoff, StopLoss) and type(problem.reference).__name__ != "Lognormal"
