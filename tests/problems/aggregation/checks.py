"""Checks that share no code with the solvers: the primal LP over all couplings, and an audit of an exported model."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats


def shortfall(losses, weights, level):
    """Rockafellar and Uryasev's minimum, which lies at one of the losses."""
    order = np.argsort(-losses)
    losses, weights = losses[order], weights[order]
    return (losses + (np.cumsum(weights * losses) - np.cumsum(weights) * losses) / (1 - level)).min()


def quantile(losses, weights, level):
    """The least loss that is not passed with probability `level`."""
    order = np.argsort(losses)
    return losses[order][np.searchsorted(np.cumsum(weights[order]), level - 1e-12)]


def primal_lp(x, weights, loss, cost, *, radius=None, price=0.0, level=None, sign=1, blocks=None):
    """The extreme mean, or the worst ES, with one variable for each scenario and each combination of values."""
    size = len(x)
    blocks = blocks or [[column] for column in range(x.shape[1])]
    donors = np.array(list(product(range(size), repeat=1 + len(blocks))))
    y = np.empty((len(donors), x.shape[1]))
    for index, block in enumerate(blocks):
        y[:, block] = x[donors[:, 1 + index]][:, block]
    costs, gains = cost(x[donors[:, 0]], y), sign * loss(y)
    rows, totals = (
        (donors.T[:, None, :] == np.arange(size)[:, None]).reshape(-1, len(y)),
        np.tile(weights, len(donors.T)),
    )
    if level is not None:  # Each coupling's mass is split into a part in the tail event and a part outside.
        rows = np.vstack([np.hstack([rows, rows]), np.repeat([1, 0], len(y))])
        totals, gains, costs = (
            np.append(totals, 1 - level),
            np.append(gains / (1 - level), 0 * gains),
            np.tile(costs, 2),
        )
    limit = {} if radius is None else {"A_ub": costs[None], "b_ub": [radius]}
    return -sign * optimize.linprog(price * costs - gains, A_eq=rows, b_eq=totals, **limit).fun


def l1(weights):
    return lambda x, y: np.abs(x - y) @ np.broadcast_to(weights, x.shape[1])


def audit(result, x, weights, loss, cost, level=None, figure=None):
    """Each point's exported model keeps the reference and the marginals, meets the radius, and has the stated value."""
    table = result.tables["scenarios"]
    for index, point in enumerate(result.points):
        model = table[table["point"] == index]
        mass, sources, y = model["weight"].to_numpy(), model["source_row"].to_numpy(), model.iloc[:, 3:].to_numpy()
        assert (mass > 0).all()
        assert np.bincount(sources, mass, len(x)) == pytest.approx(weights, abs=1e-12)
        for before, after in zip(x.T, y.T, strict=True):
            assert stats.wasserstein_distance(before, after, weights, mass) <= 1e-11 * np.abs(before).max()
        spent = mass @ cost(x[sources], y)
        assert spent <= point.at.get("radius", np.inf) + 1e-11
        assert spent == pytest.approx(point.extra["transport_cost"], abs=1e-10)
        risk = mass @ loss(y) if level is None else shortfall(loss(y), mass, level)
        risk = risk if figure is None else figure(loss(y), mass)
        sign, attained = (1, point.lower) if point.side == "worst" else (-1, point.upper)
        assert risk - sign * point.extra["penalty"] == pytest.approx(attained, rel=1e-9, abs=1e-10)


def total(y):
    return y.sum(1)


def small_case(seed, size=6, risks=3):
    """Ties for odd seeds, and unequal weights for two in three."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(size, risks)) * rng.uniform(0.5, 3, risks) - 1
    weights = rng.dirichlet(np.ones(size)) if seed % 3 else np.full(size, 1 / size)
    return x.round() if seed % 2 else x, weights, rng
