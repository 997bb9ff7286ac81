"""Proven bounds from the marginals alone. The search for their parameters is rough; any parameters give a bound."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Marginal
from rrisk.problems.marginals_only.laws import Ends

_FEW_RISKS = 6
_ROUNDING = 2e-15
_GRID = np.unique(np.concatenate([[0], np.geomspace(1e-8, 1, 400), np.linspace(0, 1, 101)]))


class Proof(NamedTuple):
    """A bound, and the parameters from which rrisk/verify recomputes it."""

    bound: float
    evidence: dict[str, Any]


def convolution_bound(ends: Ends, mass: float) -> Proof:
    """No sum exceeds this on an event of `mass` (Blanchet, Lam, Liu and Wang (2020), arXiv 2007.09320).

    For any β_0 > 0 and β_i >= 0 that add up to `mass`, it is the sum of each risk's mean between the depths β_i and
    β_i + β_0. As β_0 goes to 0, the means become quantiles.
    """
    depths = mass * _GRID
    remaining = [_reversed_sums(ends.integral(law, depths[:-1], depths[1:])) for law in ends.distinct]
    sized = [(law, _scale(law)) for law in ends.distinct]

    proofs: list[Proof] = []

    def bound(share: float) -> float:
        window = share * mass
        room = (mass - window) * (1 - 1e-9)
        starts = np.append(depths[depths < room], room)
        if window == 0:
            table = np.array([ends.value(law, starts) for law in ends.distinct])
        else:
            table = np.array([np.interp(starts, depths, r) - np.interp(starts + window, depths, r) for r in remaining])
        found = []
        for split in _splits(table, starts, ends.kinds):
            pairs, counts = np.unique(np.column_stack([ends.kinds, split]), axis=0, return_counts=True)
            terms = [_mean_ceiling(ends, *sized[int(kind)], start, window) for kind, start in pairs]
            found.append(float(np.nan_to_num(counts @ np.array(terms), nan=np.inf, posinf=np.inf)))
            proofs.append(Proof(found[-1], {"kind": "convolution", "window": window, "depths": split.tolist()}))
        return min(found)

    shares = np.array([1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1.0])
    with np.errstate(invalid="ignore"):
        bound(0.0)
        for _ in range(3):
            at = int(np.argmin([bound(share) for share in shares]))
            shares = np.linspace(shares[max(at - 1, 0)], shares[min(at + 1, len(shares) - 1)], 7)
    return min(proofs, key=lambda proof: proof.bound)


def _scale(law: Marginal) -> float:
    mean = abs(law.mean) if np.isfinite(law.mean) else 0.0
    return mean + float(np.abs(law.quantile(np.array([0.1, 0.9]))).max())


def _mean_ceiling(ends: Ends, law: Marginal, size: float, start: float, window: float) -> float:
    """At least the risk's mean between the depths `start` and `start + window`. `size` is the law's scale."""
    if window == 0:
        return float(ends.value(law, start))
    mean = float(ends.integral(law, start, start + window)) / window
    # An integral is a difference of sums over the whole law, so its rounding swamps a narrow window.
    return mean + _ROUNDING * (abs(mean) + size) / window


def event_bound(ends: Ends, mass: float) -> Proof:
    """No sum has a smaller ES on the tail `mass`.

    Some event of mass m >= `mass` holds the top β_i of each risk, if the β_i add up to m. On it, risk i has at least
    those values and its lowest m - β_i; and ES is at least the sum's mean there.
    """
    best = Proof(-np.inf, {})
    for event in np.geomspace(mass, 1, 8):
        depths = event * _GRID
        table = np.array([_on_event(law, depths, event) for law in ends.distinct])
        for split in _splits(-table, depths, ends.kinds):
            total = sum(
                _on_event(law, split[ends.kinds == kind], event).sum() for kind, law in enumerate(ends.distinct)
            )
            if total / event > best.bound:
                best = Proof(float(total / event), {"kind": "event", "event": float(event), "depths": split.tolist()})
    return best


def _on_event(law: Marginal, top: Array, event: float) -> Array:
    return law.integral(1 - top, 1.0) + law.integral(0.0, np.maximum(event - top, 0))


def _reversed_sums(parts: Array) -> Array:
    return np.append(np.cumsum(parts[::-1])[::-1], 0.0)


def _splits(table: Array, depths: Array, kinds: np.ndarray) -> Iterator[Array]:
    """Ways to share out the last depth among the risks so that their entries of `table` add up to little.

    One equates the slopes, which is best for convex rows. One gives all to one risk, which is best for concave ones.
    For a few risks, a third trades between pairs.
    """
    room = depths[-1]
    counts = np.bincount(kinds)
    table = np.nan_to_num(table, nan=1e300, posinf=1e300, neginf=-1e300)
    low, high = -80.0, 80.0
    for _ in range(24):
        middle = (low + high) / 2
        too_deep = counts @ depths[(table + np.exp(middle) * depths).argmin(1)] > room
        low, high = (middle, high) if too_deep else (low, middle)
    deep, shallow = (depths[(table + np.exp(slope) * depths).argmin(1)][kinds] for slope in (low, high))
    spare = deep.sum() - shallow.sum()
    if shallow.sum() <= room:  # The bounds hold for a smaller total, never for a larger one.
        yield shallow + (deep - shallow) * (min((room - shallow.sum()) / spare, 1.0) if spare > 0 else 0.0)
    split = room * (np.arange(len(kinds)) == (table[:, -1] - table[:, 0])[kinds].argmin())
    yield split.copy()
    if len(kinds) <= _FEW_RISKS:
        for first, second in 2 * list(combinations(range(len(kinds)), 2)):
            both = split[first] + split[second]
            shares = both * np.append(_GRID, 1 - _GRID)
            found = np.interp(shares, depths, table[kinds[first]]) + np.interp(
                both - shares, depths, table[kinds[second]]
            )
            split[first] = shares[found.argmin()]
            split[second] = both - shares[found.argmin()]
        yield split
