import numpy as np
import pytest
from scipy import stats

from experiments.shift.coverage import cases, errors
from rrisk import InputError, Martingale, Shift, solve
from rrisk.distributions.markets import Lognormal, Normal
from rrisk.functions.payoffs import Call, Custom, Digital, MaxCall
from rrisk.problems.moves.scenarios import scenarios_of
from tests.problems.shift.oracles import recount


def test_a_rare_digital_is_within_its_error():
    problem, truth = cases()["martingale, digital at 200"]
    scores, shares, warned = errors(problem, truth, seeds=8)
    assert truth == pytest.approx(2.556e-4, rel=1e-3)
    assert np.abs(scores).max() < 3.5 and shares.max() < 0.02 and not warned.any()


@pytest.mark.parametrize("name", ["shift, call at 220", "shift, basket of 30 at 4.5 σ", "shift, best of 10 at 5 σ"])
def test_rare_events_are_drawn_in_any_dimension(name):
    scores, shares, warned = errors(*cases(samples=4096)[name], seeds=1)
    assert abs(scores[0]) < 3.5 and shares[0] < 0.08 and not warned[0]


def test_a_rare_event_is_found_beside_a_common_loss():
    loss = Custom(lambda x: x[:, 0] + 1e6 * (x.sum(1) > 5 * 8**0.5))
    scenarios = scenarios_of(Normal(dimension=8), loss, 1024, 0, 8)
    assert scenarios.mean == pytest.approx(1e6 * stats.norm.sf(5), abs=4 * scenarios.mean_error)
    assert scenarios.mean_error < 0.01


def test_weighted_draws_are_exported_with_their_weights_and_plain_ones_stay_equal():
    rare = Shift(Call(2), Lognormal(), radius=0.01, samples=256)
    recount(rare, solve(rare))
    assert solve(Shift(Call(), Lognormal(), samples=256)).tables["reference"]["weight"].nunique() == 1


@pytest.mark.parametrize("family", [Shift, Martingale])
def test_an_error_that_cannot_be_trusted_gets_a_warning(family):
    def warnings(payoff, reference):
        return " ".join(solve(family(payoff, reference, h=0.1, samples=1024)).warnings)

    assert "rare event" in warnings(Digital(6), Normal())
    assert "rare event" in warnings(MaxCall(50), Normal(dimension=5))
    assert "heavy tail" in warnings(Call(), stats.pareto(1.2))
    assert warnings(Call(), Normal()) == ""


def test_wide_draws_do_not_trip_over_a_remote_edge_of_the_domain():
    near_zero = Normal(1, 0.17)
    assert not solve(Martingale(Digital(), near_zero, nonnegative=True, samples=1024)).warnings
    assert solve(Shift(lambda x: x[:, 0].sqrt(), near_zero, h=0.01, samples=256)).points[0].value > 0.99
    with pytest.raises(InputError, match="not finite"):
        solve(Shift(lambda x: x[:, 0].sqrt(), Normal(1, 0.5), samples=256))


def test_each_number_of_assets_exports_the_draws_that_it_moved():
    result = solve(Martingale(MaxCall(), Normal(1, 0.2, dimension=2), assets=[1, 2]))
    starts = result.tables["reference"].set_index("source_row")
    for _, moved in result.tables["scenarios"].groupby("point"):
        means = (moved["weight"] * moved["x1"]).groupby(moved["source_row"]).sum()
        assert means.to_numpy() == pytest.approx((starts["weight"] * starts["x1"])[means.index].to_numpy())
