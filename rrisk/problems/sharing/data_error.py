"""The error of the least capital that comes from having only this sample."""

from dataclasses import replace

import numpy as np
import torch

from rrisk.core.checks import Array
from rrisk.core.data_error import DataError
from rrisk.core.influence import Spread, representatives, tail_shape
from rrisk.distributions.marginals import Empirical
from rrisk.distributions.sample import Sample
from rrisk.functions.measures import RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure
from rrisk.functions.measures.custom import RandomMeasure
from rrisk.problems.data_error import SETTINGS
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.influence import on_risk, on_total
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing

_MOST_RIVALS = 3


def data_error(problem: Sharing, law: SortedLaw, allocation: Allocation, alone: Array) -> DataError | None:
    """None for a law, and for a random measure. `alone` has each agent's capital for the whole loss."""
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
    row_weight = float(np.median(weights))
    places = np.searchsorted(atoms, losses)
    total = on_total(law, row_weight, measures, allocation)[places]
    cheapest, *others = np.argsort(alone, kind="stable")[:_MOST_RIVALS]
    reference = on_risk(law, row_weight, measures[cheapest], atoms)[places]
    error = DataError.of_means(total, reference, weights, counts)
    if error is None or error.margin is None:
        return error
    margins = [error.margin]
    for agent in others:  # On another sample, an agent who is nearly as cheap would be the reference.
        rival = on_risk(law, row_weight, measures[agent], atoms)[places]
        if alone[agent] - alone[cheapest] <= 2 * Spread.of(rival - reference, weights, counts).stderr:
            margins.append(Spread.of(total - rival, weights, counts))
    error = replace(error, margin=max(margins, key=lambda spread: spread.stderr))
    if not isinstance(measures[cheapest], DistortionMeasure):  # Such a risk may grow exponentially with one row.
        by_itself = DataError.of_means(reference, reference, weights, counts)
        if by_itself is None or by_itself.heavy_shape(SETTINGS.infinite_variance, 0):
            error = replace(error, margin=None)
    if any(map(_has_bounded_price, measures)):
        # That agent takes the far tail, where the influence is linear. The bend below would pass for a heavy tail.
        error = replace(error, shape=tail_shape(weights * (losses - np.median(losses)), counts.sum()))
    return error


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
