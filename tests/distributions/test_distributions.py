import numpy as np
import pytest
from scipy import integrate, stats

import rrisk
from rrisk.distributions.copulas import Clayton, Comonotone, Gaussian, Gumbel, Independent, StudentT
from rrisk.distributions.marginals import GPD, Empirical, Lognormal, Scipy


@pytest.mark.parametrize(
    ("copula", "tau"),
    [
        (Independent(), 0),
        (Comonotone(), 1),
        (Gaussian(0.5), 1 / 3),
        (StudentT(0.5, 4), 1 / 3),
        (Clayton(2), 0.5),
        (Clayton(200), 200 / 202),
        (Gumbel(4), 0.75),
    ],
)
def test_copulas_have_uniform_margins_and_their_kendall_tau(copula, tau):
    u = rrisk.Joint([stats.uniform()] * 3, copula).sample(8192, seed=0).values
    assert max(stats.kstest(column, "uniform").statistic for column in u.T) < 0.015
    assert stats.kendalltau(u[:, 0], u[:, 2]).statistic == pytest.approx(tau, abs=0.015)


@pytest.mark.parametrize(
    "law", [Lognormal(5, 4), GPD(0.4, 2, 1), GPD(0), GPD(-0.3), Scipy("t", df=3), Scipy("pareto", b=1.5)]
)
def test_quantile_integrals(law):
    assert law.integral(0, 1) == pytest.approx(law.mean, rel=1e-7, abs=1e-9)
    assert law.integral(0.3, 0.99) == pytest.approx(integrate.quad(law.quantile, 0.3, 0.99)[0])


def test_lognormal_has_the_given_moments():
    assert (Lognormal(979, 644).mean, Lognormal(979, 644).std) == pytest.approx((979, 644))


def test_discrete_laws():
    sample = Empirical([3, 1, 2, 9], weights=[1, 2, 1, 0])
    assert sample.quantile([0, 0.5, 0.51, 1]).tolist() == [1, 1, 2, 3]
    assert sample.integral(0.6, 1) == pytest.approx(0.15 * 2 + 0.25 * 3)
    assert Scipy(stats.poisson(3)).integral(0, 1) == pytest.approx(3)
    assert Empirical(np.arange(10), tail=0.1).integral(0.98, 1) == pytest.approx(0.17)
