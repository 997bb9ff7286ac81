"""The Gaussian copula between a ranking of the paths and the default date."""

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from rrisk.core.checks import Array

_RESOLVED = 1e-14  # a difference of distribution functions loses any mass below this
_ROWS_AT_ONCE = 8192


def gaussian_copula(scores: Array, weights: Array, curve: Array, correlation: float) -> Array:
    """The joint law, paths by dates. With a positive correlation, paths of high score default early."""
    order = np.argsort(-np.sign(correlation) * scores, kind="stable")
    path_edges, date_edges = (np.clip(np.append(0, np.cumsum(each)), 0, 1) for each in (weights[order], curve))
    path_edges[-1] = date_edges[-1] = 1
    law = np.empty((len(scores), len(curve)))
    for start in range(0, len(scores), _ROWS_AT_ONCE):
        rows = order[start : start + _ROWS_AT_ONCE]
        edges = path_edges[start : start + _ROWS_AT_ONCE + 1, None]
        if abs(correlation) == 1:
            law[rows] = np.maximum(np.minimum(edges[1:], date_edges[1:]) - np.maximum(edges[:-1], date_edges[:-1]), 0)
            continue
        masses = np.diff(np.diff(_copula(edges, date_edges, abs(correlation)), axis=0), axis=1)
        tails = weights[rows, None] * _given_path((edges[1:] + edges[:-1]) / 2, date_edges, abs(correlation))
        law[rows] = np.where(masses > _RESOLVED, masses, np.minimum(tails, _RESOLVED))
    return law * (curve > 0)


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
