import math
import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rrisk
from rrisk.distributions.marginals import GPD, Empirical, Lognormal, Marginal
from rrisk.distributions.markets import Normal
from rrisk.functions import measures as m
from tests.problems.sharing.conic import conic_capital, random_case
from tests.small_samples import other_warnings

PAIR = {"reinsurer": m.ExpectedShortfall(0.9), "cedant": m.Entropic(2)}


def solved(losses, agents, **options):
    return rrisk.solve(rrisk.Sharing(losses, agents, **options), "exact")


@pytest.mark.parametrize("seed", range(40))
def test_matches_a_conic_solver_with_unrestricted_allocations(seed):
    losses, weights, agents = random_case(seed)
    result = solved(losses, agents, weights=weights)
    point = result.points[0]
    assert result.converged and point.certified and not other_warnings(result)
    assert point.value == pytest.approx(conic_capital(losses, weights, agents), abs=1e-6)
    assert point.lower == pytest.approx(point.upper, abs=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_anyone_can_recheck_the_capital_and_the_premiums(seed):
    losses, weights, agents = random_case(seed)
    result = solved(losses, agents, weights=weights)
    table, pricing, rule = result.tables["agents"], result.tables["pricing"], result.model()
    capital = [float(agent(share, weights)) for agent, share in zip(agents, rule(losses).T, strict=True)]
    assert table["capital"].tolist() == pytest.approx(capital, abs=1e-10)
    assert table["expected_loss"].tolist() == pytest.approx(np.average(rule(losses), 0, weights), abs=1e-10)
    assert table["alone"].tolist() == pytest.approx([float(agent(losses, weights)) for agent in agents])
    assert result.points[0].reference == table["alone"].min()
    assert pricing["pricing_probability"].sum() == pytest.approx(1)
    assert pricing["pricing_probability"].min() >= -1e-12
    premiums = pricing["pricing_probability"] @ rule.table(pricing["loss"])
    assert table["premium"].tolist() == pytest.approx(premiums.tolist(), abs=1e-10)
    assert (table["premium"] >= table["capital"] - 1e-10).all()  # At these prices, nobody would rather stay out.

    wide = np.linspace(-100, 100, 401)
    shares = rule(wide).numpy()
    assert shares.sum(axis=1) == pytest.approx(wide)
    assert np.diff(shares, axis=0).min() >= -1e-12


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_follows_a_change_of_units_and_a_sure_amount(unit):
    losses = np.random.default_rng(1).lognormal(size=300)
    base = solved(losses, [m.Wang(0.4), m.Entropic(2)]).points[0].value
    moved = solved(unit * (losses - 3), [m.Wang(0.4), m.Entropic(2 * unit)]).points[0].value
    assert moved / unit + 3 == pytest.approx(base, rel=1e-10)


def test_another_agent_never_raises_the_capital():
    losses = np.random.default_rng(2).pareto(2, 500)
    agents = [m.ExpectedShortfall(0.9), m.Entropic(1), m.DualPower(3), m.Entropic(2), m.Wang(0.3), m.Mean()]
    values = [solved(losses, agents[:count]).points[0].value for count in range(2, 7)]
    assert (np.diff(values) <= 1e-12).all()
    assert values[-1] == pytest.approx(losses.mean())


@pytest.mark.parametrize("ratio", [1e3, 1e9])
def test_a_tiny_tolerance_does_not_overflow(ratio):
    losses = np.random.default_rng(3).pareto(1.5, 2000)
    tolerance = losses.max() / ratio
    point = solved(losses, [m.ExpectedShortfall(0.95), m.Entropic(tolerance)]).points[0]

    # The optimum is a stop-loss cover, so a search over its attachment gives an independent value.
    def stop_loss(attachment):
        kept = np.minimum(losses, attachment)
        return float(m.Entropic(tolerance)(kept) + m.ExpectedShortfall(0.95)(losses - kept))

    search = optimize.minimize_scalar(stop_loss, bracket=(0, np.quantile(losses, 0.95)), tol=1e-12)
    assert point.value == pytest.approx(search.fun, rel=1e-7)
    assert point.width < 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_weights_of_very_different_sizes(seed):
    rng = np.random.default_rng(seed)
    losses, weights = rng.pareto(1, 200), np.exp(-200 * rng.random(200))
    point = solved(losses, [m.Wang(1), m.Entropic(0.5)], weights=weights).points[0]
    assert point.width < 1e-9
    assert point.value <= point.reference * (1 + 1e-9)


@pytest.mark.parametrize("huge", [-1e14, -1e30, 1e14, 1e30])
def test_one_huge_loss_does_not_blur_the_others(huge):
    losses = np.append(np.random.default_rng(0).normal(size=19).round(2), huge)
    ranked = sorted(map(Fraction, losses))
    truth = float((sum(ranked[-10:]) / 10 + sum(ranked[-5:]) / 5) / 2)
    result = solved(losses, [m.ESMixture([0.5, 0.75], [0.5, 0.5]), m.ExpectedShortfall(0.9)])
    assert result.points[0].bounds == pytest.approx((truth, truth), rel=1e-12)
    assert float(m.ExpectedShortfall(0.75)(losses)) == pytest.approx(float(sum(ranked[-5:]) / 5), rel=1e-12)
    assert result.model()([0.3, -0.7]).sum(1).tolist() == pytest.approx([0.3, -0.7], rel=1e-12)


@pytest.mark.parametrize("agents", [PAIR, [m.Entropic(1), m.Entropic(2)]])
def test_the_size_of_a_huge_gain_does_not_matter(agents):
    body = np.random.default_rng(0).lognormal(size=30)
    truth = solved(np.append(body, -1e3), agents).points[0].value
    for huge in (-1e14, -1e30):
        assert solved(np.append(body, huge), agents).points[0].bounds == pytest.approx((truth, truth), rel=1e-10)


def test_at_the_time_limit_the_bracket_holds():
    problem = rrisk.Sharing(np.arange(30.0), PAIR)
    stopped = rrisk.solve(problem, max_seconds=1e-9)
    assert stopped.status == "time_limit"
    assert stopped.points[0].lower < rrisk.solve(problem).points[0].value < stopped.points[0].upper


def test_an_idle_agents_own_distortion_is_never_given_nothing(monkeypatch):
    monkeypatch.setattr("rrisk.problems.sharing.law.CACHED_NUMBERS", 0)  # As on a large sample.
    cautious = m.Distortion(np.vectorize(math.sqrt))  # NumPy refuses to vectorise over no values.
    assert solved(np.arange(50.0), [cautious, m.Mean()]).tables["agents"]["capital"].tolist() == pytest.approx(
        [0, 24.5]
    )


def test_an_own_distortion_prices_a_constant_loss():
    cautious = m.Distortion(np.vectorize(math.sqrt))
    assert solved(np.full(5, 3.0), [cautious, m.Mean()]).points[0].value == pytest.approx(3)
    assert float(cautious([3.0])) == pytest.approx(3)


def test_memory_is_linear_in_the_sample():
    def peak(size):
        losses = np.random.default_rng(0).lognormal(size=size)
        tracemalloc.start()
        solved(losses, PAIR)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(100)
    assert peak(200_000) < 11 * peak(20_000)


def test_closed_forms_on_laws():
    result = solved(stats.norm(1, 2), [m.Entropic(1), m.Entropic(3)])
    assert result.points[0].value == pytest.approx(1 + 4 / (2 * 4), rel=1e-6)
    assert result.tables["layers"]["fraction"].tolist() == [0.25, 0.75]
    result = solved(stats.expon(), [m.ExpectedShortfall(0.99), m.ExpectedShortfall(0.9)])
    assert result.points[0].value == pytest.approx(1 + np.log(10), rel=1e-6)
    assert result.tables["layers"].to_numpy().tolist() == [["agent_2", 0, np.inf, 1]]


def test_a_layer_has_an_attachment_and_an_exhaustion_point():
    # min(s / 0.5, 1) and 0.8 s + 0.2 min(s / 0.05, 1) cross at s = 1/6.
    agents = {"tail": m.ExpectedShortfall(0.5), "body": m.ESMixture([0, 0.95], [0.8, 0.2])}
    layers = solved(stats.uniform(0, 6), agents).tables["layers"].set_index("agent")
    assert layers.loc["body"].tolist() == pytest.approx([0, 5, 1], abs=1e-3)
    assert layers.loc["tail"].tolist() == pytest.approx([5, np.inf, 1], abs=1e-3)


def test_every_way_to_give_the_same_loss_agrees():
    atoms, counts = np.arange(4.0), np.array([1, 3, 3, 1])
    rows = np.repeat(atoms, counts)
    frame = pd.DataFrame({"Loss": [*atoms, 99], "p": [*counts, 0]})
    same = [pd.Series(rows), np.c_[rows - 1, rows * 0 + 1], rrisk.Sample(atoms, counts), Empirical(rows)]
    values = [solved(losses, PAIR).points[0].value for losses in [*same, stats.binom(3, 0.5)]]
    values.append(solved(frame, PAIR, weights="p").points[0].value)
    assert values == pytest.approx([solved(rows, PAIR).points[0].value] * 6)


@pytest.mark.parametrize("solver", ["exact", "neural"])
def test_a_sure_loss(solver):
    result = rrisk.solve(rrisk.Sharing([4, 4], PAIR), solver)
    assert (result.points[0].lower, result.points[0].upper) == (4, 4)
    assert result.model()(6).tolist() == [3, 3]


@pytest.mark.parametrize(
    ("law", "agents"),
    [
        (Lognormal(1, 1), [m.Entropic(1), m.Entropic(2)]),
        (Lognormal(1, 1), [m.Entropic(1e4), m.Entropic(2e4)]),  # Tame out to the last quantile.
        (GPD(0.6), [m.ProportionalHazard(0.5), m.Entropic(1)]),
    ],
)
def test_an_infinite_capital_is_not_passed_off_as_finite(law, agents):
    result = solved(law, agents)
    assert not result.converged
    assert (result.points[0].upper_basis, result.points[0].reference) == ("estimate", None)
    assert "may be infinite" in result.summary().replace("\n ", "")


class RareCatastrophe(Marginal):
    """Uniform on (0, 1), but for a loss of `size` with this `chance`."""

    def __init__(self, chance, size):
        self.chance, self.size = chance, size

    def quantile(self, level):
        return np.where(level > 1 - self.chance, self.size, level)


@pytest.mark.parametrize(("chance", "size", "exponent"), [(1e-13, 1e13, 1.0), (1e-13, 1e6, 0.5), (1.005e-7, 1e7, 1.0)])
def test_a_rare_loss_that_the_quantiles_miss_is_not_proven_away(chance, size, exponent):
    result = solved(RareCatastrophe(chance, size), [m.ProportionalHazard(exponent)] * 2)
    lower, upper = result.points[0].bounds
    truth = 1 / (1 + exponent) + size * chance**exponent
    assert upper is None and (lower is None or lower <= truth)
    assert result.warnings and not result.converged


def test_the_error_of_a_drawn_model_covers_its_closed_form():
    result = solved(Normal([1, 2], [1, 2], 0.5), [m.Entropic(1), m.Entropic(3)], cells=2**14)
    point = result.points[0]
    assert point.value == pytest.approx(3 + 7 / 8, abs=4 * point.stderr)
    assert point.stderr < 0.005 and not result.warnings


def test_a_capital_that_rests_on_the_largest_draws_is_no_bound():
    result = solved(rrisk.Joint([Lognormal(1, 1)] * 2), [m.Entropic(1), m.Entropic(2)], cells=2**12)
    assert result.points[0].upper_basis == "estimate"
    assert "largest draws" in result.warnings[-1]


def test_a_subclass_with_its_own_distortion_is_solved_exactly():
    class Root(m.ExpectedShortfall):
        def _distort(self, survival):
            return survival.sqrt()

    losses = np.arange(20.0)
    expected = solved(losses, [m.ProportionalHazard(0.5), m.Entropic(5)]).points[0].value
    assert solved(losses, [Root(0.1), m.Entropic(5)]).points[0].value == pytest.approx(expected)


def test_an_infinite_capital_alone_is_left_out():
    result = solved(Lognormal(1, 1), PAIR)
    assert result.converged
    assert result.tables["agents"]["alone"].isna().tolist() == [False, True]


def test_danish_fire_losses(shared_data):
    claims = pd.read_csv(shared_data / "danish_fire.csv")["Total"]
    result = solved(claims, [m.ExpectedShortfall(0.95), m.Entropic(20)])
    assert result.points[0].value == pytest.approx(8.073719, abs=1e-6)
    assert result.tables["agents"]["alone"].tolist() == pytest.approx([24.166187, 109.860969], abs=1e-6)


@pytest.mark.parametrize(
    ("losses", "agents", "message"),
    [
        ([1, 2], [m.Mean()], "two or more"),
        ([1, 2], {"kind": "es", "level": 0.9}, "two or more"),
        ([1, 2], [m.Mean()] * 1001, "limit of 1,000"),
        ([1, 2], [{"kind": "mean", "name": "a"}] * 2, "is taken"),
        ([1, 2], {"loss": m.Mean(), "b": m.Mean()}, "is taken"),
        ([1, 2], [m.Mean(), {"kind": "var", "level": 0.9}], "agent_2: var is not convex"),
        ([1, 2], [m.Mean(), m.MeanVariance(1)], "solver=neural"),
        ([1, np.nan], PAIR, "Row 1"),
        (stats.pareto(0.9), PAIR, "no finite mean"),
        (Empirical([1, 2], tail=0.01), PAIR, "only in its tail"),
    ],
)
def test_bad_problems_are_refused(losses, agents, message):
    with pytest.raises(rrisk.InputError, match=message):
        solved(losses, agents)


def test_the_allocation_refuses_a_missing_loss():
    with pytest.raises(rrisk.InputError, match="missing"):
        solved([1, 2], PAIR).model()([1, np.nan])
