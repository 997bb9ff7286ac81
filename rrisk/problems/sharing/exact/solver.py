"""Exact risk sharing among distortion and entropic agents.

The distortion agents act as one with the lowest price for each layer, and the entropic agents as one with the sum of
their tolerances. What remains is one pair, which `pooling` solves in a single pass over the sorted losses.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array, require_memory
from rrisk.core.result import Result
from rrisk.functions.measures import Entropic, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import dual_value, marginal_prices, merged_smooth
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.result import outcome

TIE = 1e-12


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
    if len(law) == 1:
        return outcome(problem, law, Allocation.equal(len(measures)), float(law.losses[0]), law.survival)
    tolerances = np.array([measure.tolerance if isinstance(measure, Entropic) else 0.0 for measure in measures])
    prices, owners = _cheapest(law, measures)
    if prices is None:
        allocation = Allocation(law.losses.numpy()[[0, -1]], tolerances[None] / tolerances.sum())
        tails = marginal_prices(law, Entropic(tolerances.sum()), law.losses)
    elif not tolerances.any():
        allocation = _allocate(law, measures, owners, np.zeros(len(owners)), tolerances)
        tails = prices
    else:
        from rrisk.problems.sharing.exact.pooling import pool  # Numba is slow to import, and only this case needs it.

        fractions, pooled = pool(law, prices.numpy(), float(tolerances.sum()))
        allocation = _allocate(law, measures, owners, fractions, tolerances / tolerances.sum())
        tails = torch.from_numpy(pooled)
    return outcome(problem, law, allocation, *dual_value(law, merged_smooth(measures), tails, prices))


def _cheapest(law: SortedLaw, measures: Sequence[RiskMeasure]) -> tuple[Tensor | None, np.ndarray]:
    """The lowest distortion price of each gap, and who offers it. A tie goes to the agent who is cheapest alone."""
    distortions = {agent: measure for agent, measure in enumerate(measures) if isinstance(measure, DistortionMeasure)}
    order = sorted(distortions, key=lambda agent: law.risk(distortions[agent], law.losses))
    owners = np.full(len(law.gaps), order[0] if order else 0, dtype=np.int16)
    if not order:
        return None, owners
    lowest = law.distorted(distortions[order[0]]).numpy().copy()
    for agent in order[1:]:
        prices = law.distorted(distortions[agent]).numpy()
        if (prices < lowest).any():
            owners[prices < lowest * (1 - TIE)] = agent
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
