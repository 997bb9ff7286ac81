"""The error of a CVA that comes from having only the given paths, and the given default times if there are any."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.data_error import DataError
from rrisk.core.influence import Spread, representatives
from rrisk.core.result import Point
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.questions import Answer
from rrisk.problems.cva.standard_error import default_time_variance
from rrisk.problems.cva.table import Table


def data_errors(
    problem: CVA, table: Table, points: Sequence[Point], answers: Sequence[Answer]
) -> list[DataError | None]:
    """None where rrisk drew the paths, or none has any exposure."""
    if not table.given_paths or not table.exposed_paths:
        return [None] * len(points)
    reference, reference_multipliers = _of_reference(table)
    rows, counts = representatives(np.abs(reference))
    reference = reference[rows]
    weights = table.weights()[rows]
    tempered = [point.at.get("stress", 0.0) for point in points]
    of_scale = _of_log_scale(table)[rows] if any(0 < abs(stress) < 1 for stress in tempered) else 0.0
    errors = []
    for point, answer in zip(points, answers, strict=True):
        sign = 1 if point.side == "worst" else -1
        influence = sign * answer.path_influence[rows]
        if 0 < abs(point.at.get("stress", 0.0)) < 1:  # Theta is then inversely proportional to the paths' scale.
            influence = influence - sign * answer.theta * answer.theta_slope * of_scale
        error = DataError.of_means(influence, reference, weights, counts)
        if error is not None and error.margin is not None:
            multipliers = sign * answer.multipliers[: len(table.live)]
            value = error.value + _of_default_times(problem, multipliers)
            margin = error.margin + _of_default_times(problem, multipliers - reference_multipliers)
            error = replace(error, value=value, margin=margin, in_tail=min(error.in_tail, table.exposed_paths))
        errors.append(error)
    return errors


def _of_default_times(problem: CVA, multipliers: Array) -> Spread:
    return Spread(math.sqrt(default_time_variance(problem, multipliers)))


def _of_reference(table: Table) -> tuple[Array, Array]:
    """The derivatives of the reference CVA in each path's weight, and in each outcome's probability.

    A dependent reference must keep the outcomes' probabilities, so the loss is regressed on the path and the outcome.
    """
    if table.is_independent:
        return np.concatenate([table.probabilities @ block.losses for block in table.blocks()]), table.mean_losses
    covariance = np.diag(table.probabilities)
    cross = np.zeros(len(table.live))
    for block in table.blocks():
        law = np.exp(block.log_reference)
        covariance -= (law * block.weights) @ law.T
        cross += (law * (block.losses - (law * block.losses).sum(0))) @ block.weights
    multipliers = np.linalg.lstsq(covariance, cross, rcond=1e-10)[0].astype(float)
    parts = [(np.exp(block.log_reference) * (block.losses - multipliers[:, None])).sum(0) for block in table.blocks()]
    return np.concatenate(parts), multipliers


def _of_log_scale(table: Table) -> Array:
    """Each path's influence on the logarithm of the standard deviation of the loss at default."""
    at_default = table.probabilities[:-1] / (table.probabilities[:-1].sum() or 1.0)
    deviations = ((block.losses[:-1] - table.mean_losses[:-1, None]) / table.scale for block in table.blocks())
    return np.concatenate([at_default @ np.square(deviation) for deviation in deviations]) / 2
