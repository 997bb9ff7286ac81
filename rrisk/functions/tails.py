"""The upper tail of a weighted sample, with ties and fractions of a scenario."""

from dataclasses import dataclass

import numpy as np

from rrisk.core.checks import Array


@dataclass(frozen=True)
class Tail:
    """The `rows` at or above `threshold`, and the mass that each gives to the tail. Tied rows give equal shares."""

    threshold: float
    rows: np.ndarray
    masses: Array

    def mean(self, values: Array) -> Array:
        return self.masses @ values[self.rows] / self.masses.sum()


def tail_mass(level: float) -> float:
    """1 - level, without the rounding that would put a sliver of a sixth scenario in the top 5% of 100."""
    return float(f"{1 - level:.13g}")


def upper_tail(values: Array, weights: Array, mass: float) -> Tail:
    threshold = _threshold(values, weights, mass)
    rows = np.flatnonzero(values >= threshold)
    masses, tied = weights[rows], values[rows] == threshold
    masses[tied] *= np.clip((mass - masses[~tied].sum()) / masses[tied].sum(), 0, 1)
    return Tail(threshold, rows, masses)


def tail_mean(values: Array, weights: Array, mass: float) -> float:
    """Expected Shortfall at level 1 - mass."""
    return float(upper_tail(values, weights, mass).mean(values))


def reached_quantile(values: Array, weights: Array, mass: float) -> float:
    """The largest value that is reached with more than this mass, or -inf if the weights add up to no more."""
    order = np.argsort(-values)
    place = int(np.searchsorted(np.cumsum(weights[order], dtype=np.longdouble), mass, side="right"))
    return float(values[order[place]]) if place < len(order) else -np.inf


def _threshold(values: Array, weights: Array, mass: float) -> float:
    lightest = weights.min()
    if lightest == weights.max():
        place = max(len(values) - int(np.ceil(mass / lightest * (1 - 1e-14))), 0)
        return float(np.partition(values, place)[place])
    order = np.argsort(values)[::-1]
    return float(values[order[min(int(np.searchsorted(np.cumsum(weights[order]), mass)), len(order) - 1)]])
