"""Exact risk sharing among distortion and entropic agents.

The distortion agents act as one with the lowest price for each layer, and the entropic agents as one with the sum of
their tolerances. For that pair, let w be the distortion's masses and e = p exp(L / tolerance). The optimal pricing
measure is r e, where r is the non-increasing isotonic regression of w / e with weights e. Pooling adjacent violators
finds it in one pass over the sorted losses. Inside a pool the entropic agent bears all of the loss.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array, require_memory
from rrisk.core.deadline import out_of_time
from rrisk.core.result import Result
from rrisk.functions.measures import Entropic, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure
from rrisk.problems.sharing.certificate import dual_value, merged_smooth
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.networks import Allocation
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.result import outcome


def obstacle(problem: Sharing) -> str | None:
    """Why the exact solver does not apply, or None if it does."""
    for (name, measure), label in zip(problem.measures.items(), problem.labels, strict=True):
        if not isinstance(measure, DistortionMeasure | Entropic):
            return f"{name} uses {label}, which is not known to be a distortion or entropic"
    return None


def solve(problem: Sharing, seed: int = 0) -> Result:
    """The optimal allocation, with the pricing measure that proves it."""
    law = SortedLaw(problem.sample)
    measures = list(problem.measures.values())
    tolerances = np.array([measure.tolerance if isinstance(measure, Entropic) else 0.0 for measure in measures])
    prices, owners = _cheapest(law, measures)
    if len(law) == 1 or out_of_time():  # Any split is admissible, and no agent prices the loss below its mean.
        return outcome(problem, law, Allocation.equal(len(measures)), law.mean(law.survival, law.losses), law.survival)
    if prices is None:
        allocation = Allocation(law.losses.numpy()[[0, -1]], tolerances[None] / tolerances.sum())
        tails = law.marginal_prices(Entropic(tolerances.sum()), law.losses)
    elif not tolerances.any():
        allocation = _allocate(law, measures, owners, np.zeros(len(owners)), tolerances)
        tails = prices
    else:
        fractions, pooled = _pooled(law, prices.numpy(), float(tolerances.sum()))
        allocation = _allocate(law, measures, owners, fractions, tolerances / tolerances.sum())
        tails = torch.from_numpy(pooled)
    return outcome(problem, law, allocation, *dual_value(law, merged_smooth(measures), tails, prices))


def _cheapest(law: SortedLaw, measures: Sequence[RiskMeasure]) -> tuple[Tensor | None, np.ndarray]:
    """The lowest distortion price of each gap, and who offers it. A tie goes to the agent who is cheapest alone."""
    distortions = {agent: measure for agent, measure in enumerate(measures) if isinstance(measure, DistortionMeasure)}
    alone = {agent: law.risk(measure, law.losses) for agent, measure in distortions.items() if not out_of_time()}
    order = sorted(alone, key=alone.__getitem__)
    owners = np.full(len(law.gaps), order[0] if order else 0, dtype=np.int16)
    if not order:
        return None, owners
    lowest = law.distorted(distortions[order[0]]).numpy().copy()
    for agent in order[1:]:
        if out_of_time():
            break
        prices = law.distorted(distortions[agent]).numpy()
        if (prices < lowest).any():
            owners[prices < lowest * (1 - 1e-12)] = agent
            np.minimum(lowest, prices, out=lowest)
    return torch.from_numpy(lowest), owners


def _allocate(
    law: SortedLaw, measures: Sequence[RiskMeasure], owners: np.ndarray, fractions: Array, quotas: Array
) -> Allocation:
    """Give each gap's `fractions` to the entropic agents by their `quotas`, and the rest to its owner."""
    changes = (fractions[1:] != fractions[:-1]) | ((owners[1:] != owners[:-1]) & (fractions[1:] < 1))
    first = np.flatnonzero(np.append(True, changes))
    knots = law.losses.numpy()[np.append(first, len(law) - 1)]
    knots, owners, fractions = _sharpened(knots, owners[first], fractions[first])
    require_memory(32 * len(knots) * len(measures), "The table of this allocation", "Use fewer losses or agents.")
    slopes = np.empty((len(owners), len(measures)), order="F")
    for agent, measure in enumerate(measures):
        if isinstance(measure, Entropic):
            slopes[:, agent] = fractions * quotas[agent]
        else:
            twins = np.array([other == measure for other in measures])  # Equal agents get equal shares.
            slopes[:, agent] = (1 - fractions) * (twins / twins.sum())[owners]
    return Allocation(knots, slopes).merged()


def _sharpened(knots: Array, owners: np.ndarray, fractions: Array) -> tuple[Array, np.ndarray, Array]:
    """Where a layer ends inside a gap, put a knot there. The shares of the sample's losses do not change."""
    padded = np.concatenate([[1.0], fractions, [0.0]])
    before, after = padded[:-2], padded[2:]
    split = np.flatnonzero((np.abs(before - after) == 1) & (fractions > 0) & (fractions < 1))
    lower_part = np.where(before[split] == 1, fractions[split], 1 - fractions[split])
    inner = knots[split] + lower_part * (knots[split + 1] - knots[split])
    inside = (inner > knots[split]) & (inner < knots[split + 1])
    split, inner = split[inside], inner[inside]
    fractions = fractions.copy()
    fractions[split] = before[split]
    return (
        np.insert(knots, split + 1, inner),
        np.insert(owners, split + 1, owners[split]),
        np.insert(fractions, split + 1, after[split]),
    )


def _pooled(law: SortedLaw, prices: Array, tolerance: float) -> tuple[Array, Array]:
    """For each gap: the fraction that the entropic agent bears, and the pricing measure's mass above it.

    `prices` is the distortion's mass above each gap.
    """
    weights, survival = law.weights.numpy(), law.survival.numpy()
    # The distortion's masses are differences of prices, so that of an atom far lighter than the tail above it is lost
    # to rounding. Such an atom moves no agent's risk, and joins the next one.
    visible = weights[1:-1] >= 1e-11 * survival[1:]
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
    return _compiled_pool()(gaps, weights, np.concatenate([[1.0], prices, [0.0]]), decay, tolerance)


@cache
def _compiled_pool() -> Callable[..., tuple[Array, Array]]:
    from rrisk.core.compiled import compiled  # Numba is slow to import, and only this case needs it.

    return compiled(_pool, error_model="numpy")


def _pool(gaps: Array, weights: Array, above: Array, decay: Array, tolerance: float) -> tuple[Array, Array]:
    def noise(size: float, lower: float, upper: float) -> float:
        """The relative error in the ratio of two masses, each a difference of numbers up to `size`."""
        return min(2.0**-48 * size / min(lower, upper), 1e-6)

    starts = np.empty(len(weights) + 1, dtype=np.int32)
    sums, drops = np.empty(len(weights)), np.empty(len(weights))
    fractions, tails = np.empty(len(gaps)), np.empty(len(weights))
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
                if excess <= 0 or excess <= noise(above[before], lower, upper):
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
            if rise <= noise(above[start], mass, next_mass):
                fractions[stop - 1] = 0.0
            else:
                fractions[stop - 1] = min(tolerance * math.log1p(rise) / gaps[stop - 1], 1.0)
        tail = above[stop]
        for atom in range(stop - 1, start, -1):
            tail += density * weights[atom]
            tails[atom], fractions[atom - 1] = tail, 1.0
            density *= decay[atom]
        tails[start], next_density, next_mass = above[start], density, mass
    return fractions, tails[1:]
