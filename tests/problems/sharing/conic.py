"""Risk sharing as a conic program with a free share for each agent and scenario: no comonotonicity is assumed."""

import cvxpy as cp
import numpy as np
from scipy import stats

from rrisk.functions import measures as m

DISTORTIONS = {
    m.Wang: lambda agent, s: stats.norm.cdf(stats.norm.ppf(s) + agent.shift),
    m.ProportionalHazard: lambda agent, s: s**agent.exponent,
    m.DualPower: lambda agent, s: 1 - (1 - s) ** agent.power,
}


def random_case(seed):
    """Losses of both signs with ties, and two to five agents. Odd seeds have unequal weights."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 13)
    losses = (rng.lognormal(size=size) * 2 - 1).round(seed % 3)
    pool = [
        m.ExpectedShortfall(rng.uniform(0.3, 0.95)),
        m.ESMixture([0, *rng.uniform(0.3, 0.95, 2)], rng.dirichlet(np.ones(3))),
        m.Entropic(rng.uniform(0.3, 3)),
        m.Entropic(rng.uniform(0.3, 3)),
        m.ExpectedShortfall(rng.uniform(0.3, 0.95)),
    ]
    if seed % 2:
        weights = rng.dirichlet(np.full(size, 2))
    else:
        weights = np.full(size, 1 / size)
        pool += [m.Wang(rng.uniform(0.2, 1)), m.ProportionalHazard(rng.uniform(0.4, 0.9)), m.DualPower(2.5)]
    return losses, weights, [pool[index] for index in rng.permutation(len(pool))[: rng.integers(2, 6)]]


def conic_capital(losses, weights, agents):
    shares = cp.Variable((len(agents), len(losses)))
    capital = sum(_risk(agent, shares[index], weights) for index, agent in enumerate(agents))
    problem = cp.Problem(cp.Minimize(capital), [cp.sum(shares, axis=0) == losses, shares[1:, 0] == 0])
    return problem.solve(solver="CLARABEL")


def _risk(agent, share, weights):
    if isinstance(agent, m.Entropic):
        return agent.tolerance * cp.log_sum_exp(share / agent.tolerance + np.log(weights))
    if isinstance(agent, m.MeanVariance):
        return weights @ share + agent.aversion * (weights @ cp.square(share - weights @ share))
    if isinstance(agent, m.ExpectedShortfall):
        return _shortfall(agent.level, share, weights)
    if isinstance(agent, m.ESMixture):
        parts = zip(agent.levels, agent.weights, strict=True)
        return sum(weight * _shortfall(level, share, weights) for level, weight in parts)
    # With equal weights, a distortion is the largest dot product of its masses with a reordering of the share.
    return cp.dotsort(share, np.diff(DISTORTIONS[type(agent)](agent, np.linspace(0, 1, len(weights) + 1))))


def _shortfall(level, share, weights):
    if level == 0:
        return weights @ share
    threshold = cp.Variable()
    return threshold + weights @ cp.pos(share - threshold) / (1 - level)
