"""Importance sampling of a reference that is a function of standard normal vectors, so that rare events are drawn.

In a few dimensions one wider normal covers every tail. In more, widening only thins the draws out, so a search finds
the events in which the payoff is exceptional, and half of the draws are centred on them. The other half keeps every
weight bounded, as in any defensive mixture.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from rrisk.core.checks import Array
from rrisk.functions.base import Loss

FARTHEST = 8.0  # standard deviations; further out, a normal probability rounds to one
WIDENED_DIMENSIONS = 4
EXCEPTIONAL = 10  # times the distance from its median that the payoff passes in 1% of the draws
COMMON = 0.05  # An event at least this likely needs no help.
PROBES = 2048
CHAINS = 128
CHAIN_STEPS = 300


class RareEvents(NamedTuple):
    """The `centres` (k, d) of the events. They are `complete` unless many were found only once."""

    centres: Array
    complete: bool = True


def weighted_normals(size: int, centres: Array, width: float | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """`size` scrambled Sobol points, a power of two, with the ratio of the standard normal density to theirs.

    `width` runs from 0 to 1 over the batches: on one common lattice they could all meet a jump alike, and hide its
    error. With None the normal is not widened.
    """
    dimension = centres.shape[1]
    largest_ratio = 1.0
    if width is not None:
        largest_ratio = 2 + width if dimension <= WIDENED_DIMENSIONS else 1 + width / 10
    scale = largest_ratio ** (1 / dimension)

    def sobol_normals(rows: int) -> Array:
        return ndtri(qmc.Sobol(dimension, bits=30, rng=rng).random(rows) + 2.0**-31)

    if len(centres):
        aimed = sobol_normals(size // 2) + rng.choice(centres, size // 2)
        # In turns, so that the first rows of a batch are a sample too.
        normals = np.stack([scale * sobol_normals(size // 2), aimed], 1).reshape(size, dimension)
    else:
        normals = scale * sobol_normals(size)
    density = np.exp(np.einsum("nd,nd->n", normals, normals) * (1 - scale**-2) / 2) / largest_ratio
    if len(centres):
        density = (density + np.exp(normals @ centres.T - (centres**2).sum(1) / 2).mean(1)) / 2
    return normals.clip(-FARTHEST, FARTHEST), 1 / density


def has_plain_tails(payoff: Loss, x: Array) -> bool:
    """Whether the payoff is known to be continuous and to bend among the common draws `x`, so that these will do."""
    if (profile := payoff.profile(x.shape[1])) is not None:
        below = (x @ profile.direction < profile.knots[:, None]).mean(1)
        return payoff.lipschitz(x.shape[1]) is not None and bool((np.abs(below - 0.5) < 0.5 - COMMON).all())
    if (pieces := payoff.pieces(x.shape[1])) is not None:
        return bool(np.bincount((x @ pieces[0].T + pieces[1]).argmax(1)).max() < (1 - COMMON) * len(x))
    # A narrow bump far out on a line is found only by wide draws; in more dimensions `rare_events` looks for it.
    is_smooth = payoff.curvature() is not None and x.shape[1] > 1
    return is_smooth and len(np.unique(payoff.values(x))) > COMMON * len(x)


def rare_events(payoff: Callable[[Array], Array], dimension: int, rng: np.random.Generator) -> RareEvents:
    """Where a `payoff` of normal vectors is far from its usual values. On a line, the wider normal is enough."""
    nothing = RareEvents(np.zeros((0, dimension)))
    if dimension == 1:
        return nothing
    normals = rng.standard_normal((PROBES, dimension))
    usual = np.nan_to_num(payoff(normals))
    median = np.median(usual)
    threshold = EXCEPTIONAL * np.quantile(np.abs(usual - median), 0.99)

    def is_exceptional(points: Array) -> np.ndarray:
        return np.abs(payoff(points.clip(-FARTHEST, FARTHEST)) - median) > threshold

    # Dependent factors pass their limits together, which independent probes would seldom do.
    common = rng.standard_normal((PROBES, 1))
    probes = np.concatenate([2 * normals, -4 * normals, normals + 2 * common])
    hits = probes[is_exceptional(probes)]
    if not len(hits):
        return nothing
    means = _chain_means(is_exceptional, rng.choice(hits, CHAINS), rng)
    lengths = np.linalg.norm(means, axis=1)
    # Chains in the same event average each other's noise away.
    alike = means @ means.T > 0.7 * np.outer(lengths, lengths)
    centres = alike @ means / alike.sum(1, keepdims=True)
    likely = np.linalg.norm(centres, axis=1) < FARTHEST + 1
    return RareEvents(centres[likely], bool((likely & (alike.sum(1) == 1)).mean() < 0.25))


def _chain_means(inside: Callable[[Array], np.ndarray], points: Array, rng: np.random.Generator) -> Array:
    """The time averages of Markov chains whose law is the standard normal one, given that they stay `inside`."""
    step = 0.5
    total = np.zeros_like(points)
    warm_up = CHAIN_STEPS // 3
    for index in range(CHAIN_STEPS):
        offered = math.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
        accepted = inside(offered)
        points = np.where(accepted[:, None], offered, points)
        step = min(step * math.exp(accepted.mean() - 0.3), 0.9)
        if index >= warm_up:
            total += points
    return total / (CHAIN_STEPS - warm_up)
