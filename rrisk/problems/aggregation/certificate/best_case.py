"""Proven dual lines for best-case ES. They need no potentials."""

from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.tails import tail_mean
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line

_MOST_ANCHORS = 3


def best_es_lines(discrete: DiscreteProblem) -> list[Line]:
    """Lines for the negated ES. The list is empty for a loss of unknown steepness."""
    assert discrete.mass is not None
    lines = []
    pieces = discrete.loss.pieces(discrete.dimension)
    linear = pieces is not None and len(pieces[0]) == 1
    steepness = discrete.loss.steepness(*discrete.extremes)
    weighted_l1 = discrete.cost.separable and discrete.cost.exponent == 1 and not discrete.cost.on_ranks
    if steepness is not None and weighted_l1:
        # With the marginals fixed, half of each risk's movement is downward, and only that half lowers a linear loss.
        multiplier = float((steepness / discrete.cost_weights)[discrete.deviations > 0].max(initial=0)) / discrete.mass
        lines.append(_line("steepness", multiplier / 2 if linear else multiplier, -discrete.reference))
    if linear:
        assert pieces is not None
        (slopes,), (intercept,) = pieces
        lines.append(_line("mean", 0.0, -float(discrete.weights @ discrete.losses)))  # ES is at least the mean.
        with np.errstate(divide="ignore"):
            weights = discrete.cost_weights / np.abs(slopes) if weighted_l1 else None
        found = _anchored_lines(discrete, discrete.values * slopes, weights)
        lines += [replace(line, intercept=line.intercept - intercept) for line in found]
    return lines


def _anchored_lines(discrete: DiscreteProblem, terms: Array, cost_weights: Array | None) -> list[Line]:
    """ES is at least the sum's mean on the event that one risk, the anchor, is in its own tail.

    The smallest such mean plus λ x cost has a closed form like that of the worst case: every other risk is either
    left alone or given its lowest values on the event, and the anchor pays for moving its tail there.
    """
    mass, weights = discrete.mass, discrete.weights
    assert mass is not None
    highs = np.array([tail_mean(term, weights, mass) for term in terms.T])
    lows = np.array([-tail_mean(-term, weights, mass) for term in terms.T])
    lines = []
    for anchor in np.argsort(lows - highs)[:_MOST_ANCHORS]:
        lines.append(_line("anchor", 0.0, -float(highs[anchor] - lows[anchor] + lows.sum()), anchor=anchor))
        if cost_weights is None or not np.isfinite(cost_weights[anchor]):
            continue
        kinks = 1 / cost_weights[np.isfinite(cost_weights)]
        for kappa in np.append(np.geomspace(kinks.min() / 8, kinks.max() * 4, 24), np.sort(kinks)[-12:]):
            shares = np.minimum(1, kappa * cost_weights)
            shares[anchor] = -kappa * cost_weights[anchor]
            moved = (1 - shares) * np.where(np.arange(discrete.dimension) == anchor, highs, lows)
            intercept = tail_mean(-terms @ shares, weights, mass) - float(moved.sum())
            lines.append(_line("anchor", kappa / (2 * mass), intercept, anchor=anchor))
    return lines


def _line(kind: str, multiplier: float, intercept: float, **more: int) -> Line:
    return Line(multiplier, intercept, evidence={"kind": kind, "multiplier": multiplier, **more})
