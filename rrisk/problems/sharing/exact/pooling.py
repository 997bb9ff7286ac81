"""One distortion agent against one entropic agent, by pooling adjacent violators.

Let w be the distortion's masses and e = p exp(L / tolerance). The optimal pricing measure is r e, where r is the
non-increasing isotonic regression of w / e with weights e. Inside a pool the entropic agent bears all of the loss.
"""

import math

import numpy as np
from numba import njit

from rrisk.core.checks import Array
from rrisk.problems.sharing.law import SortedLaw

ROUNDING = 16 * np.finfo(float).eps
NEGLIGIBLE = 1e-11


def pool(law: SortedLaw, prices: Array, tolerance: float) -> tuple[Array, Array]:
    """For each gap: the fraction that the entropic agent bears, and the pricing measure's mass above it.

    `prices` is the distortion's mass above each gap.
    """
    weights, survival = law.weights.numpy(), law.survival.numpy()
    # The distortion's masses are differences of prices, so that of an atom far lighter than the tail above it is lost
    # to rounding. Such an atom moves no agent's risk, and joins the next one.
    visible = weights[1:-1] >= NEGLIGIBLE * survival[1:]
    if visible.all():
        return _pool_atoms(law.gaps.numpy(), weights, prices, tolerance)
    kept = np.flatnonzero(np.concatenate([[True], visible, [True]]))
    merged = np.add.reduceat(weights, np.append(0, kept[:-1] + 1))
    fractions, tails = _pool_atoms(np.diff(law.losses.numpy()[kept]), merged, prices[kept[:-1]], tolerance)
    tails = np.interp(survival, np.append(survival[kept[:-1]], 0)[::-1], np.append(tails, 0)[::-1])
    return np.repeat(fractions, np.diff(kept)), tails


def _pool_atoms(gaps: Array, weights: Array, prices: Array, tolerance: float) -> tuple[Array, Array]:
    decay = np.empty(len(weights))
    decay[0] = 0
    with np.errstate(over="ignore"):
        np.exp(np.divide(gaps, -tolerance, out=decay[1:]), out=decay[1:])
    fractions, tails = np.empty(len(gaps)), np.empty(len(weights))
    stack = np.empty(len(weights) + 1, dtype=np.int32), np.empty(len(weights)), np.empty(len(weights))
    _pool(gaps, weights, np.concatenate([[1.0], prices, [0.0]]), decay, tolerance, *stack, fractions, tails)
    return fractions, tails[1:]


@njit(cache=True, error_model="numpy")
def _pool(
    gaps: Array,
    weights: Array,
    above: Array,
    decay: Array,
    tolerance: float,
    starts: np.ndarray,
    sums: Array,
    drops: Array,
    fractions: Array,
    tails: Array,
) -> None:
    # A pool's sum of e is held relative to its largest loss, and `drops` is exp(-rise / tolerance) from the pool
    # before. Every factor is at most 1, so nothing overflows however small the tolerance.
    pools = 0
    for atom in range(len(weights)):
        start, total, drop = atom, weights[atom], decay[atom]
        while pools:
            before = starts[pools - 1]
            lower, upper = above[before] - above[start], above[start] - above[atom + 1]
            if lower > 0 and upper > 0:
                excess = (upper / total) * drop * (sums[pools - 1] / lower) - 1
                # A violation within the rounding of the masses would cut a clean layer into slivers.
                if excess <= 0 or excess <= _noise(above[before], lower, upper):
                    break
            pools -= 1
            start, total, drop = before, total + drop * sums[pools], drop * drops[pools]
        starts[pools], sums[pools], drops[pools] = start, total, drop
        pools += 1
    starts[pools] = len(weights)

    next_density = next_mass = 0.0
    for index in range(pools - 1, -1, -1):
        start, stop = starts[index], starts[index + 1]
        mass = above[start] - above[stop]
        density = mass / sums[index]
        if stop < len(weights):
            rise = next_density / density - 1
            if rise <= _noise(above[start], mass, next_mass):
                fractions[stop - 1] = 0.0
            else:
                fractions[stop - 1] = min(tolerance * math.log1p(rise) / gaps[stop - 1], 1.0)
        tail = above[stop]
        for atom in range(stop - 1, start, -1):
            tail += density * weights[atom]
            tails[atom], fractions[atom - 1] = tail, 1.0
            density *= decay[atom]
        tails[start], next_density, next_mass = above[start], density, mass


@njit(cache=True, error_model="numpy")
def _noise(size: float, lower: float, upper: float) -> float:
    """The relative error in the ratio of two masses, each a difference of numbers up to `size`."""
    return min(ROUNDING * size / min(lower, upper), 1e-6)
