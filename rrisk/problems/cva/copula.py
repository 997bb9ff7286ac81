"""The Gaussian copula between a ranking of the paths and the default date."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from rrisk.core.checks import Array

_RESOLVED = 1e-14  # a difference of distribution functions loses any mass below this
_ROWS_AT_ONCE = 8192


def gaussian_copulas(scores: Array, weights: Array, curve: Array, correlations: Iterable[float]) -> Iterator[Array]:
    """The joint law, paths by dates, for each correlation. With a positive one, paths of high score default early."""
    are_even = weights.min() == weights.max()
    last = None
    for correlation in correlations:
        order = np.argsort(-np.sign(correlation) * scores, kind="stable")
        if not (are_even and abs(correlation) == last):  # The opposite correlation only reverses the ranks.
            by_rank = _ranked_law(weights[order], curve, abs(correlation))
        last = abs(correlation)
        yield by_rank[np.argsort(order)]


def _ranked_law(weights: Array, curve: Array, correlation: float) -> Array:
    """For paths in the order in which they tend to default."""
    path_edges, date_edges = (np.clip(np.append(0, np.cumsum(each)), 0, 1) for each in (weights, curve))
    path_edges[-1] = date_edges[-1] = 1
    law = np.empty((len(weights), len(curve)))
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        edges = path_edges[start : start + _ROWS_AT_ONCE + 1, None]
        if correlation == 1:
            law[rows] = np.maximum(np.minimum(edges[1:], date_edges[1:]) - np.maximum(edges[:-1], date_edges[:-1]), 0)
            continue
        masses = np.diff(np.diff(_copula(edges, date_edges, correlation), axis=0), axis=1)
        tails = weights[rows, None] * _given_path((edges[1:] + edges[:-1]) / 2, date_edges, correlation)
        law[rows] = np.where(masses > _RESOLVED, masses, np.minimum(tails, _RESOLVED))
    law[:, curve <= 0] = 0
    return law


def _score(level: Array) -> Array:
    """The normal quantile, kept finite and away from 0, where Owen's formula divides by it."""
    score = np.clip(ndtri(level), -38, 38)
    return np.where(score == 0, 1e-100, score)


def _copula(u: Array, v: Array, correlation: float) -> Array:
    """The bivariate normal distribution function at two levels, by Owen's formula."""
    h = _score(u)
    k = _score(v)
    rest = np.sqrt(1 - correlation**2)
    wedges = owens_t(h, (k / h - correlation) / rest) + owens_t(k, (h / k - correlation) / rest)
    return (u + v - (h * k < 0)) / 2 - wedges


def _given_path(level: Array, date_edges: Array, correlation: float) -> Array:
    """The law of the date for a path at this level, accurate far into the tails and never quite 0."""
    edges = (_score(date_edges) - correlation * _score(level)) / np.sqrt(1 - correlation**2)
    return np.maximum(np.where(edges[:, :-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges))), 1e-250)
