"""The best ES of a few discrete risks, by linear programmes over every combination of their atoms."""

import heapq
import math

import numpy as np
from scipy import optimize, sparse

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Marginal
from rrisk.functions.tails import tail_mean
from rrisk.problems.marginals_only.exact.atoms import TOLERANCES, Atoms
from rrisk.problems.marginals_only.exact.extremes import Extreme

MOST_COMBINATIONS = 2000
_MOST_PROGRAMMES = 150


def exact_best_es(laws: list[Marginal], mass: float) -> Extreme | None:
    """The least of τ + g(τ) / mass, where g(τ) is the least mean of (sum - τ)+. Some sum of atoms is the best τ.

    g falls with a slope of at most 1, which bounds it between the τ that were tried.
    """
    atoms = Atoms.of(laws)
    if atoms is None or math.prod(atoms.sizes) > MOST_COMBINATIONS:
        return None
    taken = atoms.combinations(list(range(len(laws))))
    usage = atoms.usage(taken)
    sums = atoms.values[taken].sum(axis=0)
    candidates = np.unique(sums)
    slack = 1e-9 * max(np.ptp(sums), 1e-6 * np.abs(sums).max())
    floors: dict[int, float] = {}
    potentials: dict[float, Array] = {}
    best = math.inf
    model = np.zeros(len(sums))

    def floor(index: int) -> float:
        nonlocal best, model
        if index not in floors:
            tau = float(candidates[index])
            flows, floors[index], potentials[tau] = _least_excess(usage, atoms.masses, np.maximum(sums - tau, 0))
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
    table = atoms.values[taken[:, model > 0]]
    proof = {"kind": "potentials", "thresholds": list(potentials), "potentials": np.array(list(potentials.values()))}
    evidence = {"proof": proof, "model": "atoms"}
    return Extreme(best, min(queue[0][0], best), best, True, model[model > 0], lambda rows: table[:, rows], evidence)


def _least_excess(usage: sparse.csc_array, masses: Array, excesses: Array) -> tuple[Array, float, Array]:
    """A joint law with a small mean of `excesses`, or zeros; a mean that none goes below; and its potentials."""
    unit = excesses.max() or 1.0
    solved = optimize.linprog(excesses / unit, A_eq=usage, b_eq=masses, options=TOLERANCES)
    if not solved.success:
        return np.zeros(len(excesses)), 0.0, np.zeros(len(masses))
    potentials = solved.eqlin.marginals * unit
    bound = potentials @ masses + (excesses - potentials @ usage).min()
    flows = solved.x.clip(0)
    return flows * np.allclose(usage @ flows, masses, rtol=1e-9, atol=0), float(bound), potentials
