"""The standard error of an estimate, from the first-order effect of each path and each simulated default time."""

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.cva.default_curves import first_to_default
from rrisk.problems.cva.exposures import LossGrid
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.table import Block, Table


class PathVariance:
    """Adds up the variance of a weighted mean over independent paths, a block at a time."""

    def __init__(self, table: Table, multipliers: Array) -> None:
        self._multipliers = multipliers * table.estimated_targets
        self._correction = table.paths / max(table.paths - 1, 1)
        self._sums, self._mean, self._origin = np.zeros(3), 0.0, np.nan

    def add(self, block: Block, influence: Array) -> None:
        if self._multipliers.any():  # Such a target moves with the paths too.
            influence = influence + self._multipliers @ (block.features * np.exp(block.log_reference)).sum(1)
        self._origin = influence[0] if np.isnan(self._origin) else self._origin
        influence, squares = influence - self._origin, block.weights**2
        self._mean += float(block.weights @ influence)
        self._sums += (squares @ influence**2, squares @ influence, squares.sum())

    def total(self) -> float:
        return max(float(self._sums @ (1, -2 * self._mean, self._mean**2)), 0.0) * self._correction


def standard_error(problem: CVA, path_variance: float, prices: Array) -> float | None:
    """`prices` are the derivatives in the outcomes' probabilities."""
    if isinstance(problem.exposures, LossGrid) or problem.source.count == 1:
        return None
    variance = path_variance
    if problem.default is not None and problem.default.form == "default_times":
        variance += _of_frequencies(problem.curve, problem.outcome_given_date @ prices, problem.default.default_times)
    if problem.own_default is not None and problem.own_default.form == "default_times":
        own, _ = problem.own_default.on(problem.times, problem.own_recovery)
        effects = np.array([problem.curve @ first_to_default(certain) @ prices for certain in np.eye(len(own))])
        variance += _of_frequencies(own, effects, problem.own_default.default_times)
    return float(np.sqrt(variance))


def _of_frequencies(frequencies: Array, effects: Array, draws: Array) -> float:
    return float(frequencies @ (effects - frequencies @ effects) ** 2) / len(draws)
