"""Proven bounds on a sum from the marginals alone. The search for their parameters is rough; any parameters give one.

Write v_i(u) for risk i's value at the depth u, the mass counted from its top.

    worst VaR <= Σ mean of v_i over (β_i, β_i + β_0),     if β_0 + Σ β_i is the tail's mass
    best ES   >= Σ (∫ of v_i's top β_i and its lowest m - β_i) / m,     if Σ β_i = m >= the tail's mass

The first is the convolution bound of Blanchet, Lam, Liu and Wang (2020), arXiv 2007.09320.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.optimise.multiplier import bisect

_GRID = np.unique(np.concatenate([[0], np.geomspace(1e-8, 1, 400), np.linspace(0, 1, 101)]))


class Ends:
    """The marginals by depth, with the work shared between equal ones. With `sign` -1, the negated risks.

    The best VaR is minus the worst VaR of the negated risks, so one method serves both.
    """

    def __init__(self, laws: Iterable[Marginal], sign: int = 1) -> None:
        self.laws = list(laws)
        self.sign = sign
        places = {id(law): law for law in self.laws}
        self.distinct = list(places.values())
        self.kinds = np.array([list(places).index(id(law)) for law in self.laws])

    def __len__(self) -> int:
        return len(self.laws)

    def value(self, law: Marginal, depth: Any) -> Array:
        return law.top_quantile(depth) if self.sign == 1 else -law.quantile(depth)

    def integral(self, law: Marginal, start: Any, stop: Any) -> Array:
        stop = np.minimum(stop, 1.0)
        return law.integral(1 - stop, 1 - np.asarray(start)) if self.sign == 1 else -law.integral(start, stop)

    def mean(self, law: Marginal, start: Any, stop: Any) -> Array:
        """Between two depths. The width is that of the rounded levels, or a large offset would show their rounding."""
        stop = np.minimum(stop, 1.0)
        return self.integral(law, start, stop) / ((1 - start) - (1 - stop) if self.sign == 1 else stop - start)

    def each(self, function: Callable[[Marginal], Array]) -> list[Array]:
        """`function` of every risk's law, computed once for each distinct one."""
        found = [function(law) for law in self.distinct]
        return [found[kind] for kind in self.kinds]

    def values(self, depths: Any) -> list[Array]:
        return self.each(lambda law: self.value(law, depths))

    def means(self, edges: Array) -> list[Array]:
        return self.each(lambda law: self.mean(law, edges[:-1], edges[1:]))


class ProvenBound(NamedTuple):
    """A bound, and the parameters from which rrisk/verify recomputes it."""

    bound: float
    evidence: dict[str, Any]


def convolution_bound(ends: Ends, mass: float) -> ProvenBound:
    """No sum exceeds this throughout an event of `mass`. As the window β_0 goes to 0, the means become quantiles."""
    depths = mass * _GRID
    remaining = [_reversed_sums(ends.integral(law, depths[:-1], depths[1:])) for law in ends.distinct]
    sized = [(law, _scale(law)) for law in ends.distinct]

    proofs: list[ProvenBound] = []

    def bound(share: float) -> float:
        if proofs and out_of_time():
            return np.inf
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
            proofs.append(ProvenBound(found[-1], {"kind": "convolution", "window": window, "depths": split.tolist()}))
        return min(found)

    shares = np.array([1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1.0])
    with np.errstate(invalid="ignore"):
        bound(0.0)
        for _ in range(3):
            at = int(np.argmin([bound(share) for share in shares]))
            shares = np.linspace(shares[max(at - 1, 0)], shares[min(at + 1, len(shares) - 1)], 7)
    return min(proofs, key=lambda proof: proof.bound)


def _scale(law: Marginal) -> float:
    """The size of the terms that cancel in the integrals of a continuous law."""
    mean = abs(law.mean) if np.isfinite(law.mean) else 0.0
    return mean + float(np.abs(law.quantile(np.array([0.1, 0.9]))).max())


def _mean_ceiling(ends: Ends, law: Marginal, size: float, start: float, window: float) -> float:
    """At least the risk's mean between the depths `start` and `start + window`. `size` is the law's scale."""
    if window == 0:
        return float(ends.value(law, start))
    mean = float(ends.mean(law, start, start + window))
    if isinstance(law, Empirical):
        size = float(np.abs(ends.sign * ends.value(law, np.array([start, start + window])) - law.centre).max())
    else:
        size += abs(mean)
    return mean + 2e-15 * (abs(mean) + size / window)  # An integral is a difference, whose rounding a window magnifies.


def event_bound(ends: Ends, mass: float) -> ProvenBound:
    """No sum has a smaller ES on the tail `mass`.

    Some event of mass m >= `mass` holds the top β_i of each risk, if the β_i add up to m. On it, risk i has at least
    those values and its lowest m - β_i; and ES is at least the sum's mean there.
    """
    best = ProvenBound(-np.inf, {})
    for event in np.geomspace(mass, 1, 8):
        depths = event * _GRID
        table = np.array([_on_event(law, depths, event) for law in ends.distinct])
        for split in _splits(-table, depths, ends.kinds):
            total = sum(
                _on_event(law, split[ends.kinds == kind], event).sum() for kind, law in enumerate(ends.distinct)
            )
            if total / event > best.bound:
                best = ProvenBound(
                    float(total / event), {"kind": "event", "event": float(event), "depths": split.tolist()}
                )
        if out_of_time():
            break
    return best


def _on_event(law: Marginal, top: Array, event: float) -> Array:
    return law.integral(1 - top, 1.0) + law.integral(0.0, np.maximum(event - top, 0))


def _reversed_sums(parts: Array) -> Array:
    """The sums from each part to the last, up to a constant. They run outwards from zero, to keep their digits."""
    return np.append(np.cumsum(parts.clip(min=0)[::-1])[::-1], 0.0) - np.append(0.0, np.cumsum(parts.clip(max=0)))


def _splits(table: Array, depths: Array, kinds: np.ndarray) -> Iterator[Array]:
    """Ways to share out the last depth among the risks so that their entries of `table` add up to little.

    One equates the slopes, which is best for convex rows. One gives all to one risk, which is best for concave ones.
    For a few risks, a third trades between pairs.
    """
    room = depths[-1]
    table = np.nan_to_num(table, nan=1e300, posinf=1e300, neginf=-1e300)

    def at_slope(logarithm: float) -> Array:
        return depths[(table + np.exp(logarithm) * depths).argmin(1)][kinds]

    deep, shallow = map(at_slope, bisect(lambda logarithm: at_slope(logarithm).sum() > room, -80.0, 80.0, 24))
    spare = deep.sum() - shallow.sum()
    if shallow.sum() <= room:  # The bounds hold for a smaller total, never for a larger one.
        yield shallow + (deep - shallow) * (min((room - shallow.sum()) / spare, 1.0) if spare > 0 else 0.0)
    split = room * (np.arange(len(kinds)) == (table[:, -1] - table[:, 0])[kinds].argmin())
    yield split.copy()
    if len(kinds) <= 6:
        for first, second in 2 * list(combinations(range(len(kinds)), 2)):
            both = split[first] + split[second]
            shares = both * np.append(_GRID, 1 - _GRID)
            found = np.interp(shares, depths, table[kinds[first]]) + np.interp(
                both - shares, depths, table[kinds[second]]
            )
            split[first] = shares[found.argmin()]
            split[second] = both - shares[found.argmin()]
        yield split
