"""Compiled loops for min over h of max over k of levels[k] + scale * |a[k] - h| ** exponent, one row at a time.

The best h is a mixture of the slopes a[k], so only their Gram matrix is needed. Both routines return that mixture.
"""

import numpy as np
from numba import njit

from rrisk.core.checks import Array


@njit(cache=True)
def mix_all(levels: Array, grams: Array, scale: float, exponent: float, effort: int) -> Array:
    """At a trial value, each piece confines h to a ball. Pairwise steps find the mixture that shows the balls to be
    furthest from meeting, and the trial value rises until that mixture no longer objects (Dinkelbach's iteration)."""
    mixtures = np.zeros(levels.shape)
    for row in range(len(levels)):
        level = levels[row]
        gram = grams[row if len(grams) > 1 else 0]
        mixture = mixtures[row]
        norms = np.diag(gram)
        top = np.argmax(level)
        mixture[top] = 1.0
        value = level[top]
        for _ in range(effort):
            pull = norms - ((value - level) / scale) ** (2 / exponent)
            for k in np.flatnonzero(mixture):
                pull -= 2 * mixture[k] * gram[k]
            if _exchange(mixture, pull, gram, 1e-11 * norms.max(), 5 * effort):
                break
            value = _value(mixture, level, gram, value, scale, exponent)
    return mixtures


@njit(cache=True)
def _exchange(mixture: Array, pull: Array, gram: Array, tolerance: float, steps: int) -> bool:
    """Move mass between pairs until the largest imbalance has fallen a hundredfold. True if there was none."""
    for step in range(steps):
        gainer = np.argmax(pull)
        giver = -1
        for k in range(len(pull)):
            if mixture[k] > 0 and (giver < 0 or pull[k] < pull[giver]):
                giver = k
        imbalance = pull[gainer] - pull[giver]
        if imbalance <= tolerance:
            return step == 0
        if step == 0:
            tolerance = max(tolerance, imbalance / 100)
        curvature = 2 * (gram[gainer, gainer] + gram[giver, giver] - 2 * gram[gainer, giver])
        mass = mixture[giver] if curvature * mixture[giver] <= imbalance else imbalance / curvature
        mixture[gainer] += mass
        mixture[giver] -= mass
        for k in range(len(pull)):
            pull[k] -= 2 * mass * (gram[gainer, k] - gram[giver, k])
    return False


@njit(cache=True)
def _value(mixture: Array, level: Array, gram: Array, low: float, scale: float, exponent: float) -> float:
    """The value at which the balls' mean squared radius equals the variance of the slopes, by guarded Newton steps."""
    used = np.flatnonzero(mixture)
    variance = 0.0
    for j in used:
        for k in used:
            variance += mixture[j] * mixture[k] * (gram[j, j] - gram[j, k])
    reach = scale * max(variance, 0.0) ** (exponent / 2)
    high = max(low, level.max() + reach)
    value = low
    for _ in range(60):
        excess = -variance
        slope = 0.0
        for k in used:
            if value > level[k]:
                term = mixture[k] * ((value - level[k]) / scale) ** (2 / exponent)
                excess += term
                slope += 2 / exponent * term / (value - level[k])
        low, high = (low, value) if excess > 0 else (value, high)
        if abs(excess) <= 1e-14 * variance or high - low <= 1e-15 * reach:
            break
        value = value - excess / slope if slope > 0 else high
        if not low < value < high:
            value = (low + high) / 2
    return value


@njit(cache=True)
def mix_pairs(levels: Array, grams: Array, scale: float, exponent: float) -> tuple[Array, Array]:
    """The best mixture of at most two pieces, and a bound on the value of every pair."""
    mixtures = np.zeros(levels.shape)
    ceilings = np.zeros(len(levels))
    for row in range(len(levels)):
        level = levels[row]
        gram = grams[row if len(grams) > 1 else 0]
        order = np.argsort(-level)
        best = level[order[0]]
        first = order[0]
        second = order[0]
        share = 0.0
        for rank, j in enumerate(order):
            for k in order[rank + 1 :]:
                reach = scale * max(gram[j, j] + gram[k, k] - 2 * gram[j, k], 0.0) ** (exponent / 2)
                if min(level[k] + reach, level[j] + reach * 0.5**exponent) <= best:
                    continue
                low, high = 0.0, 0.5
                for _ in range(45):
                    middle = (low + high) / 2
                    if level[j] + reach * middle**exponent < level[k] + reach * (1 - middle) ** exponent:
                        low = middle
                    else:
                        high = middle
                if level[j] + reach * high**exponent > best:
                    best = level[j] + reach * high**exponent
                    first = j
                    second = k
                    share = high
        mixtures[row, first] = 1 - share
        mixtures[row, second] += share
        ceilings[row] = best
    return mixtures, ceilings
