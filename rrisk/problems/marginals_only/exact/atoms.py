"""Exact extremes of a few discrete risks, by linear programmes over every combination of their atoms.

A rearrangement of equal cells can stop short of these, and the general bounds are not sharp for them. Each
programme's flows give a model and its multipliers a bound, and both are checked here, whatever the solver's tolerance.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Empirical, Marginal, Scipy
from rrisk.functions.tails import tail_mean
from rrisk.problems.marginals_only.exact.extremes import Extreme

MOST_COMBINATIONS = {"var": 30_000, "es": 2_000}
_MOST_PROGRAMMES = 150
_ROUNDING = 1e-12
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class _Combinations:
    """Combination c takes atom `atoms[i, c]` of risk i. The atoms of all risks are numbered together."""

    values: Array
    masses: Array
    atoms: np.ndarray

    @property
    def sums(self) -> Array:
        return self.values[self.atoms].sum(axis=0)

    def usage(self, chosen: np.ndarray) -> sparse.csc_array:
        """The matrix (atoms, chosen combinations) of which takes which."""
        rows = self.atoms[:, chosen].T.ravel()
        starts = np.arange(0, len(rows) + 1, len(self.atoms))
        return sparse.csc_array((np.ones(len(rows)), rows, starts), shape=(len(self.values), len(chosen)))

    def extreme(self, value: float, bound: float, flows: Array, sign: int) -> Extreme:
        used = np.flatnonzero(flows > 0)
        table = sign * self.values[self.atoms[:, used]] + 0.0
        value = sign * value + 0.0
        bound = sign * bound + 0.0
        return Extreme(value, bound, value, True, flows[used], lambda rows: table[:, rows])


def exact_var(laws: Sequence[Marginal], sign: int, mass: float) -> Extreme | None:
    """The largest sum of the (signed) risks that an event of `mass` can reach, or None if there are too many atoms."""
    found = _combinations(laws, sign, mass, MOST_COMBINATIONS["var"])
    if found is None:
        return None
    # The lower quantile needs a little more than `mass` at or above it, but only `mass` at or below it.
    needed = mass * (1 + sign * _ROUNDING) + sign * 1e-13
    sums = found.sums
    candidates = np.unique(sums)
    low, high = -1, len(candidates)
    model = None
    while high - low > 1:
        middle = (low + high) // 2
        flows, most = _largest_event(found, np.flatnonzero(sums >= candidates[middle]), mass)
        if flows.sum() >= needed:
            low = middle
            model = flows
        elif most < needed:
            high = middle
        else:
            return None
    return None if model is None else found.extreme(candidates[low], candidates[low], model, sign)


def _largest_event(found: _Combinations, chosen: np.ndarray, unit: float) -> tuple[Array, float]:
    """Flows on the chosen combinations that use no atom beyond its mass, and a total that no such flows pass."""
    usage = found.usage(chosen)
    solved = optimize.linprog(-np.ones(len(chosen)), usage, found.masses / unit, options=_TOLERANCES)
    flows = np.zeros(found.atoms.shape[1])
    if not solved.success:
        return flows, math.inf
    flows[chosen] = solved.x.clip(0) * unit
    excess = np.maximum(usage @ flows[chosen] / found.masses, 1)
    multipliers = (-solved.ineqlin.marginals).clip(0)
    cover = (multipliers @ usage).min()
    return flows / excess[found.atoms].max(axis=0), multipliers @ found.masses / cover if cover > 0 else math.inf


def exact_best_es(laws: Sequence[Marginal], mass: float) -> Extreme | None:
    """The least of τ + g(τ) / mass, where g(τ) is the least mean of (sum - τ)+. Some sum of atoms is the best τ.

    g falls with a slope of at most 1, which bounds it between the τ that were tried.
    """
    found = _combinations(laws, 1, 1.0, MOST_COMBINATIONS["es"])
    if found is None:
        return None
    sums = found.sums
    candidates = np.unique(sums)
    slack = 1e-9 * max(np.ptp(sums), 1e-6 * np.abs(sums).max())
    floors: dict[int, float] = {}
    best = math.inf
    model = np.zeros(len(sums))

    def floor(index: int) -> float:
        nonlocal best, model
        if index not in floors:
            flows, floors[index] = _least_excess(found, np.maximum(sums - candidates[index], 0))
            if flows.any() and (value := tail_mean(sums[flows > 0], flows[flows > 0], mass)) < best:
                best = value
                model = flows
        return floors[index]

    def stretch(low: int, high: int) -> tuple[float, int, int]:
        """A bound for the τ from `low` to `high`, and those ends."""
        left = floor(low)
        right = floor(high)
        taus = candidates[low : high + 1]
        return float((taus + np.maximum(left - (taus - taus[0]), right) / mass).min()), low, high

    queue = [stretch(0, len(candidates) - 1)]
    while queue[0][0] < best - slack:
        _, low, high = heapq.heappop(queue)
        if high - low < 2 or len(floors) > _MOST_PROGRAMMES:
            return None
        heapq.heappush(queue, stretch(low, (low + high) // 2))
        heapq.heappush(queue, stretch((low + high) // 2, high))
    return found.extreme(best, min(queue[0][0], best), model, 1)


def _least_excess(found: _Combinations, excesses: Array) -> tuple[Array, float]:
    """A joint law with a small mean of `excesses`, or zeros if none was found, and a mean that none goes below."""
    usage = found.usage(np.arange(len(excesses)))
    unit = excesses.max() or 1.0
    solved = optimize.linprog(excesses / unit, A_eq=usage, b_eq=found.masses, options=_TOLERANCES)
    if not solved.success:
        return np.zeros(len(excesses)), 0.0
    potentials = solved.eqlin.marginals * unit
    bound = potentials @ found.masses + (excesses - potentials @ usage).min()
    flows = solved.x.clip(0)
    return flows * np.allclose(usage @ flows, found.masses, rtol=1e-9, atol=0), float(bound)


def _combinations(laws: Sequence[Marginal], sign: int, depth: float, most: int) -> _Combinations | None:
    """Of each signed risk's atoms, those that begin within `depth` of its top."""
    values = []
    masses = []
    for law in laws:
        atoms = _atoms(law)
        if atoms is None:
            return None
        own_values = sign * atoms[0][::-sign]
        own_masses = atoms[1][::-sign]
        kept = np.cumsum(own_masses) - own_masses <= depth * (1 + 1e-9) + 1e-12
        values.append(own_values[kept])
        masses.append(own_masses[kept])
        if math.prod(map(len, values)) > most or len(values) > 32:
            return None
    sizes = [len(part) for part in values]
    offsets = np.cumsum(sizes) - sizes
    atoms_taken = np.indices(sizes).reshape(len(sizes), -1) + offsets[:, None]
    return _Combinations(np.concatenate(values), np.concatenate(masses), atoms_taken)


def _atoms(law: Marginal) -> tuple[Array, Array] | None:
    """A law's values, rising, and their masses, if they are finitely many and the law's class is known."""
    if type(law) is Empirical:
        values, positions = np.unique(law.values, return_inverse=True)
        return values, np.bincount(positions, law.weights).astype(float) * (1 - law.known_from)
    if type(law) is not Scipy or not hasattr(law.law, "pmf"):
        return None
    low, high = law.law.support()
    if not high - low <= 1000:
        return None
    values = np.arange(low, high + 1, dtype=float)
    masses = law.law.pmf(values)
    return (values[masses > 0], masses[masses > 0]) if abs(masses.sum() - 1) < 1e-13 else None
