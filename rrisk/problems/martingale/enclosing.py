"""The best hedge of a maximum of affine pieces: min over h of max over k of levels[k] + scale |a[k] - h|^exponent.

It is a weighted smallest enclosing ball. The best h is a mixture of the slopes a[k], so only their Gram matrix is
needed. `levels` is (n, k), `grams` is (1, k, k) or (n, k, k), and the mixtures are (n, k).
"""

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled


@compiled
def best_mixtures(levels: Array, grams: Array, scale: float, exponent: float, effort: int) -> Array:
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


@compiled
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


@compiled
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
