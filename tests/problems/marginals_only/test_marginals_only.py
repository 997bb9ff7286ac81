from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrisk
from rrisk.distributions.marginals import GPD, Empirical, Lognormal
from tests.problems.aggregation.checks import shortfall


def solved(marginals, **options):
    return rrisk.solve(rrisk.MarginalsOnly(marginals, **options))


def test_pareto_table():
    """McNeil, Frey and Embrechts, Example 8.31."""
    result = solved([GPD(0.5, 0.5)] * 8, level=0.999, measure=["var", "es"], side="both")
    assert [round(point.value) for point in result.points] == [465, 31, 498, 178]
    assert result.converged and max(point.width for point in result.points) < 0.005
    assert result.points[0].extra["comonotone"] == pytest.approx(8 * (1000**0.5 - 1))


@pytest.mark.parametrize("laws", [(stats.norm(1, 2), stats.gamma(3)), (stats.pareto(0.6), stats.cauchy())])
def test_two_risks_match_makarovs_formula(laws):
    worst, best = solved(laws, level=0.95, side="both").points
    u = np.linspace(0, 1, 200_001)[1:-1]
    assert worst.lower <= (laws[0].ppf(0.95 + 0.05 * u) + laws[1].ppf(1 - 0.05 * u)).min() <= worst.upper * (1 + 1e-8)
    assert best.lower * (1 - 1e-8) <= (laws[0].ppf(0.95 * u) + laws[1].ppf(0.95 * (1 - u))).max() <= best.upper
    assert max(worst.width, best.width) < 0.005


def test_normal_risks():
    """Deviations 3, 1 and 1 can cancel down to 1, and add up to 5."""
    worst, best = solved([stats.norm(4, 3), stats.norm(), stats.norm()], measure="es", level=0.9, side="both").points
    unit = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert worst.value == pytest.approx(4 + 5 * unit)
    assert best.lower - 1e-9 <= 4 + unit <= best.upper < (4 + unit) * 1.002
    assert worst.extra["independent"] == pytest.approx(4 + 11**0.5 * unit, abs=4 * worst.extra["independent_stderr"])


@pytest.mark.parametrize("seed", range(5))
def test_no_permutation_of_a_sample_passes_a_bound(seed):
    x = np.random.default_rng(seed).lognormal(1, size=(5, 3)).round()
    level = [0.6, 0.7][seed % 2]
    worst_var, best_var, worst_es, best_es = solved(x, level=level, measure=["var", "es"], side="both").points
    orders = np.array(list(permutations(range(5))))
    sums = (x[:, 0] + x[orders, 1][:, None] + x[orders, 2]).reshape(-1, 5)
    quantiles = np.quantile(sums, level, axis=1, method="inverted_cdf")
    shortfalls = [shortfall(row, np.full(5, 0.2), level) for row in np.unique(np.sort(sums), axis=0)]
    assert best_var.lower - 1e-7 <= quantiles.min() and quantiles.max() <= worst_var.upper + 1e-7
    assert best_es.lower - 1e-7 <= min(shortfalls) and max(shortfalls) == pytest.approx(worst_es.value)
    assert best_var.upper <= worst_var.extra["comonotone"] <= worst_var.lower + 1e-9 <= worst_es.value + 1e-7


def test_exported_table_attains_the_value_and_follows_units():
    laws = [Lognormal(3, 2), Lognormal(1, 2), Lognormal(2, 1), Lognormal(2, 4), Lognormal(9, 1)]
    result = solved(laws, level=0.99, points=500)
    table = result.tables["scenarios"]
    assert table.iloc[:, 2:].sum(axis=1).min() == pytest.approx(result.points[0].lower)
    assert np.sort(table["X2"]) == pytest.approx(laws[1].quantile(0.99 + np.arange(500) / 50_000))
    scaled = solved([Lognormal(1e6 * law.mean, 1e6 * law.std) for law in laws], level=0.99, points=500).points[0]
    assert [scaled.lower, scaled.upper] == pytest.approx(
        [1e6 * result.points[0].lower, 1e6 * result.points[0].upper], rel=1e-4
    )


def test_too_few_points_are_reported():
    result = solved([GPD(0.5)] * 8, level=0.99, points=16)
    assert result.status == "not_converged" and "problem.points" in result.summary()


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (stats.pareto(0.9), {"measure": "es"}, "no finite mean"),
        (Empirical([1, 2], tail=0.01), {"level": 0.95}, "higher level"),
        (Empirical([1, 2], tail=0.1), {"side": "both"}, "side=worst"),
    ],
)
def test_refusals(law, options, message):
    with pytest.raises(rrisk.InputError, match=message):
        rrisk.MarginalsOnly([law, stats.norm()], **options)


@pytest.mark.parametrize("measure", ["var", "es"])
def test_more_points_than_memory_are_refused(measure):
    with pytest.raises(rrisk.InputError, match="GB of memory"):
        solved([stats.norm()] * 2, measure=measure, points=10**13)


def test_other_names_for_es():
    assert rrisk.MarginalsOnly([stats.norm()], measure=["TVaR", "cvar", "VaR"]).measure == ("es", "es", "var")
    assert (
        rrisk.Sharing([1, 2], [{"kind": kind, "level": 0.9} for kind in ("TVaR", "CVaR")]).labels
        == ["es(level=0.9)"] * 2
    )


def test_dnb_tails(shared_data):
    tails = [Empirical(column, tail=0.01) for _, column in pd.read_csv(shared_data / "dnb_tails.csv").items()]
    others = [Lognormal(840.735, 694.613), Lognormal(743.345, 465.064), Lognormal(438.978, 111.011)]
    point = solved(tails + others, level=0.9997).points[0]
    assert point.upper >= 105_790 and point.width < 0.005
    assert point.extra["comonotone"] == pytest.approx(93_140, abs=10)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (stats.rv_histogram(([991, 0, 9], [0, 1, 100, 101]), density=False)(), (0.9045 + 0.041 * 970.5 / 991) / 0.05),
        (stats.rv_discrete(values=([0, 1], [0.987, 0.013])), 0.26),
        (stats.norm(), stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05),
    ],
)
def test_es_follows_a_jump_of_the_quantile_function(law, truth):
    assert rrisk.solve(rrisk.MarginalsOnly([law], measure="es")).points[0].upper == pytest.approx(truth, rel=1e-8)


def test_var_on_a_step_is_the_lower_quantile():
    assert rrisk.solve(rrisk.MarginalsOnly([np.arange(1.0, 101)])).points[0].value == 95
    assert rrisk.solve(rrisk.MarginalsOnly([stats.bernoulli(0.025)] * 2)).points[0].value == 0
