"""Each kind of reference keeps its law through every conversion, and a subclass keeps its own."""

import numpy as np
import pytest
from scipy import stats

from rrisk import InputError, Joint, Sample
from rrisk.distributions import copulas, marginals, markets
from rrisk.distributions.conversions import as_marginals, as_reference, as_scenarios, typical_scenarios


class Doubled(markets.Normal):
    def draw(self, size, rng):
        return 2 * super().draw(size, rng)


class Jittered(markets.Atoms):
    def from_normals(self, normals):
        return super().from_normals(normals) + 1


class Capped(marginals.Lognormal):
    def quantile(self, level):
        return np.minimum(super().quantile(level), 1.0)


class Reflected(Joint):
    def sample(self, size, seed):
        return Sample(-super().sample(size, seed).values)


CAPPED_MEAN = 2 * stats.norm.cdf(-np.sqrt(np.log(2)) / 2)
# Each with the mean and the standard deviation of the sum, and the means of the marginals.
LAWS = {
    "normal": (markets.Normal([1, 2], [1, 0], 0.5), 1.0, [1, 2]),
    "lognormal": (markets.Lognormal([1, 2], 0.2, correlation=1), 3 * np.sqrt(np.expm1(0.04)), [1, 2]),
    "brownian": (markets.BrownianPaths(2, maturity=2, start=1), 5**0.5, [1, 1]),
    "joint": (Joint([stats.norm(1), stats.norm(2)], copulas.StudentT(1.0, 4)), 2.0, [1, 2]),
    "scipy": (stats.gamma(4), 2.0, [4]),
    "new scipy": (stats.Normal(mu=1, sigma=2), 2.0, [1]),
    "multivariate normal": (stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]), 2.0, [1, 2]),
    "multivariate t": (stats.multivariate_t([1, 2], np.eye(2), df=10), 2.5**0.5, [1, 2]),
    "own draw": (Doubled(1, 1), 2.0, [2]),
    "own atoms": (Jittered([0, 2]), 1.0, [2]),
    "own joint": (Reflected([stats.norm(1)]), 1.0, [-1]),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_is_the_same_in_every_form(name):
    law, std, means = LAWS[name]
    for form in (as_reference(law), as_scenarios(law)):
        points, _ = typical_scenarios(form)
        np.testing.assert_allclose(points.mean(0), means, atol=0.1)
        assert points.sum(1).std() == pytest.approx(std, rel=0.06)
    np.testing.assert_allclose([found.mean for found in as_marginals(law).values()], means, atol=0.03)


def test_what_is_known_of_a_table_survives():
    sample = Sample([[1, 2], [3, 4]], [1, 3], ["a", "b"], ["A note."], warnings=["A doubt."])
    atoms = as_reference(sample)
    back = as_scenarios(atoms)
    law = as_marginals(atoms)["b"]
    assert back.origin is sample.origin and back.names == ("a", "b") and law.mean == 3.5
    for form in (atoms, back, law, Joint([law]).sample(16, 0), as_reference(Joint([law]))):
        assert (form.notes, form.warnings) == (("A note.",), ("A doubt.",))


def test_a_marginal_with_its_own_quantiles_inherits_no_closed_form():
    law = marginals.as_marginal(Capped(1, 1))
    assert law.mean == pytest.approx(CAPPED_MEAN, rel=1e-8) == law.integral(0, 1)
    assert law.std == pytest.approx(law.quantile((np.arange(10**5) + 0.5) / 10**5).std(), rel=1e-5)
    assert law.top_quantile(1e-9) == 1 and law.integral(0.9, 1) == pytest.approx(0.1) and not law.warnings


@pytest.mark.parametrize(("shape", "mean", "std"), [(0.9, np.inf, np.inf), (1.5, 3, np.inf), (3, 1.5, 0.75**0.5)])
def test_the_moments_of_an_own_marginal_follow_from_its_tail(shape, mean, std):
    class Pareto(marginals.Marginal):
        def quantile(self, level):
            return stats.pareto(shape).ppf(level)

    law = marginals.as_marginal(Pareto())
    assert (law.mean, law.std) == pytest.approx((mean, std), rel=1e-4)


def test_a_false_closed_form_is_not_used():
    class Uniform(marginals.Marginal):
        mean, std = 0.7, 0.3

        def quantile(self, level):
            return level

        def integral(self, start, stop):
            return stop - start

    law = marginals.as_marginal(Uniform())
    assert law.integral(0.5, 1) == pytest.approx(0.375) and law.mean == pytest.approx(0.5)
    assert [warning.split()[0] for warning in law.warnings] == ["Uniform.mean", "Uniform.integral"]


def test_what_is_no_marginal_or_no_copula_is_refused():
    class Noisy(marginals.Lognormal):
        def quantile(self, level):
            return super().quantile(level) + 1e-6 * np.random.rand()

    class Bent(copulas.Independent):
        def couple(self, uniforms):
            return uniforms**1.2

    with pytest.raises(InputError, match="the same on every call"):
        Joint([Noisy(1, 1)])
    with pytest.raises(InputError, match="uniform"):
        Joint([stats.norm(), stats.norm()], Bent())
