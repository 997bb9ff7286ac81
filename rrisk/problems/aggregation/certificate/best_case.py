"""Proven dual lines for best-case ES. They need no potentials."""

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.losses import MaxAffine
from rrisk.functions.tails import tail_mean
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line

_MOST_ANCHORS = 3


def best_es_lines(case: DiscreteProblem) -> list[Line]:
    """Lines for the negated ES. The list is empty for a loss of unknown steepness."""
    assert case.mass is not None
    lines = []
    linear = isinstance(case.loss, MaxAffine) and len(case.loss.slopes) == 1
    steepness = case.loss.steepness(*case.extremes)
    weighted_l1 = case.cost.separable and case.cost.exponent == 1 and not case.cost.on_ranks
    if steepness is not None and weighted_l1:
        # With the marginals fixed, half of each risk's movement is downward, and only that half lowers a linear loss.
        price = float((steepness / case.cost_weights)[case.deviations > 0].max(initial=0)) / case.mass
        lines.append(Line(price / 2 if linear else price, -case.reference))
    if linear:
        assert isinstance(case.loss, MaxAffine)
        slopes, intercept = case.loss.slopes[0], case.loss.intercepts[0]
        lines.append(Line(0.0, -float(case.weights @ case.losses)))  # ES is at least the mean.
        with np.errstate(divide="ignore"):
            weights = case.cost_weights / np.abs(slopes) if weighted_l1 else None
        found = _anchored_lines(case, case.values * slopes, weights)
        lines += [Line(line.price, line.intercept - intercept) for line in found]
    return lines


def _anchored_lines(case: DiscreteProblem, terms: Array, cost_weights: Array | None) -> list[Line]:
    """ES is at least the sum's mean on the event that one risk, the anchor, is in its own tail.

    The smallest such mean plus price x cost has a closed form like that of the worst case: every other risk is either
    left alone or given its lowest values on the event, and the anchor pays for moving its tail there.
    """
    mass, weights = case.mass, case.weights
    assert mass is not None
    highs = np.array([tail_mean(term, weights, mass) for term in terms.T])
    lows = np.array([-tail_mean(-term, weights, mass) for term in terms.T])
    lines = []
    for anchor in np.argsort(lows - highs)[:_MOST_ANCHORS]:
        lines.append(Line(0.0, -float(highs[anchor] - lows[anchor] + lows.sum())))
        if cost_weights is None or not np.isfinite(cost_weights[anchor]):
            continue
        kinks = 1 / cost_weights[np.isfinite(cost_weights)]
        for kappa in np.append(np.geomspace(kinks.min() / 8, kinks.max() * 4, 24), np.sort(kinks)[-12:]):
            shares = np.minimum(1, kappa * cost_weights)
            shares[anchor] = -kappa * cost_weights[anchor]
            moved = (1 - shares) * np.where(np.arange(case.dimension) == anchor, highs, lows)
            lines.append(Line(kappa / (2 * mass), tail_mean(-terms @ shares, weights, mass) - float(moved.sum())))
    return lines
