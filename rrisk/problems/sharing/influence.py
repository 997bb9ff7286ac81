"""How much one row moves an agent's risk, and the total capital.

The allocation is optimal, so its own change is of second order, and a row's influence on the total is the sum of its
influences on the agents' risks.
"""

from collections.abc import Sequence

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.functions.measures import Entropic, MeanVariance, RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure, mass_above
from rrisk.functions.measures.custom import RandomMeasure
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.law import SortedLaw

_STEP = 1e-3  # Of a probability, relatively, for a difference quotient.
_PROBED_LOSSES = 128


def on_total(law: SortedLaw, row_weight: float, measures: Sequence[RiskMeasure], allocation: Allocation) -> Array:
    """For each atom of the law."""
    total = np.zeros(len(law))
    for agent, measure in enumerate(measures):
        total += on_risk(law, row_weight, measure, allocation.share(agent, law.losses.numpy()))
    return total


def on_risk(law: SortedLaw, row_weight: float, measure: RiskMeasure, share: Array) -> Array:
    """The derivative of the risk of a rising share in the mass of each atom, up to a constant."""
    if isinstance(measure, DistortionMeasure):
        # As in a jackknife, the step is that of leaving a row out. A derivative would understate the largest rows.
        step = (law.survival * (1 - 1e-12)).clamp(max=row_weight).clamp(min=1e-7 * law.survival)
        slopes = (measure._distort(law.survival) - measure._distort(law.survival - step)) / step
        return np.append(0.0, np.cumsum(slopes.detach().numpy() * np.diff(share)))
    if isinstance(measure, Entropic):
        return measure.tolerance * np.expm1((share - law.risk(measure, torch.tensor(share))) / measure.tolerance)
    if isinstance(measure, MeanVariance):
        return share + measure.aversion * (share - law.weights.numpy() @ share) ** 2
    if isinstance(measure, RandomMeasure):  # Differences would show only its noise, so the mean stands in.
        return share
    return _by_differences(law, measure, share)


@torch.no_grad()
def _by_differences(law: SortedLaw, measure: RiskMeasure, share: Array) -> Array:
    """A user's function need not be differentiable in its weights."""
    values = torch.tensor(share)
    risk = law.risk(measure, values)
    probed = law.landmarks(_PROBED_LOSSES)
    slopes = []
    for atom in probed:
        step = _STEP * float(law.weights[atom:].sum())
        weights = law.weights * (1 - step)
        weights[atom] += step
        slopes.append((float(measure._of_sorted(values, weights, mass_above(weights))) - risk) / step)
    return np.interp(share, share[probed], slopes)
