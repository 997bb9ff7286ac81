"""Follow the tempered solution as theta grows, to a given theta or to a given entropy."""

import math

from rrisk.problems.cva.newton import PRECISION, Dual, Moments, Newton
from rrisk.problems.cva.table import Table

SATURATION = 1e12  # theta x a loss, past which that loss's effect on the law no longer changes within rounding
ENTROPY_PRECISION = 1e-10
_ON_THE_WAY = 1e-6
_SATURATED_GAP = 1e-8
_STRIDE = 7  # odd, so that a subsample takes both halves of antithetic pairs
_FEWEST_PATHS = 1500


def largest_theta(table: Table) -> float:
    """Where even the small losses are saturated."""
    return SATURATION / min(table.small_loss or math.inf, table.loss_range)


def within_gap(newton: Newton, at: Moments, gap: float) -> bool:
    """Whether no theta could gain more than this share."""
    return newton.linear_bound(at) - at.gain + newton.rounding(at) <= gap * newton.table.gap_scale(at.gain)


def saturated(newton: Newton, at: Moments) -> bool:
    """Whether a larger theta would change nothing. Beside an outlier, the other losses saturate much later."""
    table = newton.table
    if at.dual.theta < SATURATION / table.loss_range:
        return False
    return at.dual.theta >= largest_theta(table) or within_gap(newton, at, _SATURATED_GAP)


def start(newton: Newton, sign: int) -> Moments:
    """The solution at theta = 0: the admissible law that is closest to the reference."""
    return newton.solve(newton.measure(Dual.flat(newton.table, sign)), most_passes=300)


def from_scratch(newton: Newton, sign: int, theta: float) -> Moments:
    """The solution at `theta`. As much of the way as they can tell is gone on subsamples."""
    table = newton.table
    if table.names or not table.is_independent or theta == 0:
        return follow(newton, start(newton, sign), theta)
    strides = [_STRIDE**level for level in (3, 2, 1) if table.paths >= _FEWEST_PATHS * _STRIDE**level]
    dual = Dual.flat(table, sign)
    for stride in strides:
        coarse = Newton(table.thinned(stride))
        at = coarse.solve(coarse.measure(dual), 1e-3)
        while at.dual.theta < min(theta, largest_theta(table)):
            ahead = follow(coarse, at, min(theta, max(4 * at.dual.theta, 1 / table.scale)), 1e-3)
            if coarse.sampling_noise(ahead) > 3 or ahead.dual.theta == at.dual.theta:
                break
            at = ahead
        dual = at.dual
    return follow(newton, newton.solve(newton.measure(dual), PRECISION if dual.theta == theta else _ON_THE_WAY), theta)


def follow(newton: Newton, at: Moments, theta: float, precision: float = PRECISION, gap: float = 0.0) -> Moments:
    """From a solution to that at `theta`, in strides that lengthen while they are easy.

    May stop short, and does so once no theta could gain more than the share `gap`.
    """
    table = newton.table
    growth = 4.0
    while at.dual.theta != theta and growth > 1.01 and newton.passes < newton.budget:
        now = at.dual.theta
        if now > theta:
            ahead = max(theta, now / growth)
        elif saturated(newton, at) or (gap and within_gap(newton, at, gap)):
            break
        else:
            stop = SATURATION / table.loss_range
            ahead = min(theta, growth * now or growth / 4 / table.scale, stop if now < stop else largest_theta(table))
        wanted = precision if ahead == theta else max(precision, _ON_THE_WAY)
        passes_before = newton.passes
        trial = newton.solve(newton.measure(newton.predict(at, ahead)), wanted, most_passes=60)
        if newton.error(trial) <= max(wanted, _ON_THE_WAY):
            at = trial
            easy = newton.passes - passes_before <= 3
            growth = min(growth**2, 1e3) if easy else min(growth, 4.0)
        else:
            tried = max(ahead / now, now / ahead) if now else growth
            growth = math.sqrt(min(growth, tried))
    return newton.solve(at, precision)


def entropy(newton: Newton, at: Moments) -> float:
    """Close to the reference, rounding swamps the direct formula and the leading term of the series is better."""
    if at.dual.theta * newton.table.loss_range < 1e-4 and newton.table.reference_is_admissible:
        return at.dual.theta**2 * newton.tangent(at)[1] / 2
    return at.entropy


def spend(newton: Newton, at: Moments, eta: float) -> Moments:
    """The solution whose entropy is `eta`, or the saturated one if none has that much: Newton's method in a bracket."""
    low = 0.0
    high = math.inf
    largest = largest_theta(newton.table)
    for _ in range(200):
        theta = at.dual.theta
        spent = entropy(newton, at)
        if abs(spent - eta) <= ENTROPY_PRECISION * eta + 1e-15 * (theta > 0) or newton.passes >= newton.budget:
            break
        if spent < eta:
            low = theta
        else:
            high = theta
        if low >= min(largest, high * (1 - 1e-14)):
            break
        variance = newton.tangent(at)[1]  # the entropy grows at this rate in theta**2 / 2
        square = theta**2 + 2 * (eta - spent) / variance if variance > 0 else math.inf
        ahead = min(math.sqrt(max(square, 0.0)), 30 * theta or 4 / newton.table.scale)
        if not low < ahead < high:
            ahead = math.sqrt(low * high) if low and high < math.inf else min(high / 4, largest)
        at = follow(newton, at, ahead)
        if at.dual.theta == theta:
            break
    return at
