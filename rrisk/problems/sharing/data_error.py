"""The error of the least capital that comes from having only this sample.

The allocation is optimal, so its own change is of second order, and a row's influence on the total is the sum of its
influences on the agents' risks.
"""

from dataclasses import replace

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.core.data_error import DataError
from rrisk.core.influence import representatives, tail_shape
from rrisk.distributions.marginals import Empirical
from rrisk.distributions.sample import Sample
from rrisk.functions.measures import Entropic, MeanVariance, RiskMeasure
from rrisk.functions.measures.base import mass_above
from rrisk.functions.measures.custom import RandomMeasure
from rrisk.functions.measures.distortions import DistortionMeasure
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing

_STEP = 1e-3  # Of a probability, relatively, for a difference quotient.
_PROBED_LOSSES = 128


def data_error(problem: Sharing, law: SortedLaw, allocation: Allocation, cheapest: int) -> DataError | None:
    """None for a law, and for a random measure. The reference is the capital of agent `cheapest` alone."""
    measures = list(problem.measures.values())
    if not _is_data(problem) or len(law) == 1 or any(isinstance(measure, RandomMeasure) for measure in measures):
        return None
    sample = problem.sample
    rows, counts = representatives(sample.values[:, 0])
    counts = counts[sample.weights[rows] > 0]
    rows = rows[sample.weights[rows] > 0]
    losses = sample.values[rows, 0]
    weights = sample.weights[rows]
    if counts.max() > 1:
        law = SortedLaw(Sample(losses, weights * counts))
    atoms = law.losses.numpy()
    total = np.zeros(len(atoms))
    for agent, measure in enumerate(measures):
        total += _influence(law, measure, allocation.share(agent, atoms))
    alone = _influence(law, measures[cheapest], atoms)
    places = np.searchsorted(atoms, losses)
    error = DataError.of_means(total[places], alone[places], weights, counts)
    if error is None or not any(map(_has_bounded_price, measures)):
        return error
    # That agent takes the far tail, where the influence is then linear. The bend below would pass for a heavy tail.
    return replace(error, shape=tail_shape(weights * (losses - np.median(losses)), counts.sum()))


def _has_bounded_price(measure: RiskMeasure) -> bool:
    """Whether a remote layer costs a fixed multiple of its chance, as under ES."""
    if not isinstance(measure, DistortionMeasure):
        return False
    chances = torch.tensor([1e-6, 1e-9], dtype=torch.float64)
    near, far = measure._distort(chances) / chances
    return bool(far <= 1.01 * near)


def _is_data(problem: Sharing) -> bool:
    if isinstance(problem.losses, Empirical):
        return not problem.losses.drawn
    return isinstance(problem.losses, Sample) and not problem.losses.origin.drawn


def _influence(law: SortedLaw, measure: RiskMeasure, share: Array) -> Array:
    """The derivative of the risk of a rising share in the mass of each atom, up to a constant."""
    if isinstance(measure, DistortionMeasure):
        above = (law.survival * (1 + _STEP)).clamp(max=1)
        below = law.survival * (1 - _STEP)
        slopes = (measure._distort(above) - measure._distort(below)) / (above - below)
        return np.append(0.0, np.cumsum(slopes.detach().numpy() * np.diff(share)))
    if isinstance(measure, Entropic):
        return measure.tolerance * np.expm1((share - law.risk(measure, torch.tensor(share))) / measure.tolerance)
    if isinstance(measure, MeanVariance):
        return share + measure.aversion * (share - law.weights.numpy() @ share) ** 2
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
