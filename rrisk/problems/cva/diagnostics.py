"""How far a CVA would move with other paths, and what a reader should know before trusting that.

To first order the CVA moves like the mean of the paths' influences. A default curve that was counted from simulated
default times adds the error of its frequencies, through the outcomes' multipliers. A dependent reference law is taken
as given.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.result import Point
from rrisk.problems.cva.certificate import CvaAnswer
from rrisk.problems.cva.default_curves import first_to_default
from rrisk.problems.cva.exposures import LossGrid
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.table import CvaTable
from rrisk.problems.data_error import DataError, DataRows, Spread

_FEWEST_PATHS = 20  # on which a standard error may rest


def standard_error(problem: CVA, answer: CvaAnswer) -> float | None:
    if isinstance(problem.exposures, LossGrid) or problem.source.count == 1:
        return None
    return (answer.spread + _of_default_times(problem, answer.multipliers[: len(problem.outcomes)])).stderr


def data_errors(
    problem: CVA, table: CvaTable, points: Sequence[Point], answers: Sequence[CvaAnswer]
) -> list[DataError | None]:
    """None where rrisk drew the paths, or none has any exposure."""
    if not table.given_paths or not table.exposed_paths:
        return [None] * len(points)
    reference, reference_multipliers = _of_reference(table)
    rows = DataRows(np.abs(reference) if table.loss_limits[0] < 0 else reference, table.weights(), reference)
    # At a given stress, theta is inversely proportional to the paths' scale, and so moves with them.
    are_scaled = [0 < abs(point.at.get("stress", 0.0)) < 1 for point in points]
    of_scale = _of_log_scale(table)[rows.index] if any(are_scaled) else 0.0
    errors = []
    for point, answer, is_scaled in zip(points, answers, are_scaled, strict=True):
        sign = 1 if point.side == "worst" else -1
        through_theta = answer.theta * answer.theta_slope * of_scale if is_scaled else 0.0
        error = rows.error(sign * (answer.influence[rows.index] - through_theta))
        if error is not None and error.margin is not None:
            multipliers = sign * answer.multipliers[: len(table.live)]
            value = error.value + _of_default_times(problem, multipliers)
            margin = error.margin + _of_default_times(problem, multipliers - reference_multipliers)
            error = replace(error, value=value, margin=margin, in_tail=min(error.in_tail, table.exposed_paths))
        errors.append(error)
    return errors


def outlier_warnings(problem: CVA, table: CvaTable) -> Iterator[str]:
    """Name the largest loss, if it dwarfs the usual ones."""
    largest = max(map(abs, table.loss_limits))
    if isinstance(problem.exposures, LossGrid) or not largest > 1e5 * table.large_loss > 0:
        return
    for block in table.blocks():
        for outcome, path in np.argwhere(np.abs(block.losses) == largest)[:1]:
            yield (
                f"Path {block.rows.start + path} (counting from 0) has a loss of {block.losses[outcome, path]:.4g} at "
                f"{problem.outcomes['date'][outcome]}, where three losses in four are within {table.large_loss:.4g}. "
                "Such values can dominate the independent CVA, the worst case and the unit of stress. Check them for "
                "placeholders."
            )
            return


def sampling_doubts(
    problem: CVA, table: CvaTable, points: Sequence[Point], answers: Sequence[CvaAnswer]
) -> Iterator[str]:
    """Why new paths may move the figures by more than their standard errors say."""
    if isinstance(problem.exposures, LossGrid):
        return
    remedy = "Give more paths." if problem.source.simulator is None else "Raise problem.paths (in Python, paths=)."
    if not problem.source.repeatable:
        yield (
            "The simulator gave other paths from the same seed, so this run cannot be repeated. The bracket is for one "
            "draw of them. Draw every random number from its argument rng."
        )
    thin = [point for point, answer in zip(points, answers, strict=True) if answer.spread.peak * _FEWEST_PATHS > 1]
    if table.exposed_paths < min(_FEWEST_PATHS, table.paths):
        yield (
            f"Only {table.exposed_paths} of the {table.paths:,} paths have any exposure, so the MC error cannot be "
            f"trusted: rarer and larger exposures may be missing. {remedy}"
        )
    elif thin:
        yield (
            f"At {settings_of(thin)} the MC error rests on fewer than {_FEWEST_PATHS} paths, so it cannot be trusted: "
            f"rarer and larger exposures may be missing. {remedy}"
        )
    at_default = table.probabilities[:-1][table.live[:-1]]
    typical = table.paths * float(np.median(at_default)) if len(at_default) else math.inf
    if typical < 5 and any(abs(point.extra["stress"]) > 0.5 for point in points):
        yield (
            f"A typical date's default probability equals the weight of {typical:.2g} paths, so the extremes rest on "
            "very few. They hold for these paths, but more paths tend to widen them, beyond the MC error."
        )


def settings_of(points: Sequence[Point]) -> str:
    """Such as "theta=inf; eta=0.1"."""
    return "; ".join(dict.fromkeys(f"{name}={value:g}" for point in points for name, value in point.at.items()))


def _of_default_times(problem: CVA, multipliers: Array) -> Spread:
    """`multipliers` are the derivatives in the outcomes' probabilities."""

    def variance(frequencies: Array, effects: Array, times: object) -> float:
        return float(frequencies @ (effects - frequencies @ effects) ** 2) / np.asarray(times).size

    total = 0.0
    if problem.default is not None and problem.default.form == "default_times":
        total += variance(problem.curve, problem.outcome_given_date @ multipliers, problem.default.default_times)
    if problem.own_default is not None and problem.own_default.form == "default_times":
        own = problem.own_curve
        effects = np.array([problem.curve @ first_to_default(certain) @ multipliers for certain in np.eye(len(own))])
        total += variance(own, effects, problem.own_default.default_times)
    return Spread(math.sqrt(total))


def _of_reference(table: CvaTable) -> tuple[Array, Array]:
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


def _of_log_scale(table: CvaTable) -> Array:
    """Each path's influence on the logarithm of the standard deviation of the loss at default."""
    at_default = table.probabilities[:-1] / (table.probabilities[:-1].sum() or 1.0)
    deviations = ((block.losses[:-1] - table.mean_losses[:-1, None]) / table.scale for block in table.blocks())
    return np.concatenate([at_default @ np.square(deviation) for deviation in deviations]) / 2
