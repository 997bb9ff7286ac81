"""The standard error of an estimate, from the first-order effect of each path and each simulated default time."""

import math

import numpy as np
from numpy.typing import ArrayLike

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
        self._unit = math.sqrt(table.loss_range * (table.small_loss or table.loss_range))  # keeps powers finite
        self._origin = math.nan
        self._mean = 0.0
        self._power_sums = {2: np.zeros(3), 4: np.zeros(5)}
        self._influences = np.empty(table.paths if table.given_paths else 0)
        self._filled = 0

    def add(self, block: Block, influence: Array) -> None:
        if self._multipliers.any():  # Such a target moves with the paths too.
            influence = influence + self._multipliers @ (block.features * np.exp(block.log_reference)).sum(1)
        self.add_paths(block.weights, influence)

    def add_paths(self, weights: Array, influence: Array) -> None:
        if self._influences.size:
            self._influences[self._filled : self._filled + len(influence)] = influence
            self._filled += len(influence)
        if math.isnan(self._origin):
            self._origin = float(np.median(influence[:99]))
        influence = (influence - self._origin) / self._unit
        self._mean += float(weights @ influence)
        terms = weights * influence
        # The products of these give weight² and weight⁴ times each power of the influence.
        bare = weights * weights
        mixed = weights * terms
        square = terms * terms
        self._power_sums[2] += [weights @ weights, weights @ terms, terms @ terms]
        self._power_sums[4] += [bare @ bare, bare @ mixed, mixed @ mixed, mixed @ square, square @ square]

    def total(self) -> float:
        return self._central(2) * self._correction * self._unit**2

    def influence(self) -> Array:
        """Each path's. Simulated paths may be more than memory holds, so theirs is not kept."""
        return self._influences

    def effective_paths(self) -> float:
        """(Σ v)² / Σ v² over the paths' shares v of the variance; infinite if no path moves the estimate."""
        fourth = self._central(4)
        return self._central(2) ** 2 / fourth if fourth else math.inf

    def _central(self, order: int) -> float:
        """Σ (weight x (influence - mean)) ** order."""
        binomials = [math.comb(order, power) * (-self._mean) ** (order - power) for power in range(order + 1)]
        return max(float(self._power_sums[order] @ binomials), 0.0)


def standard_error(problem: CVA, path_variance: float, multipliers: Array) -> float | None:
    """`multipliers` are the derivatives in the outcomes' probabilities."""
    if isinstance(problem.exposures, LossGrid) or problem.source.count == 1:
        return None
    return math.sqrt(path_variance + default_time_variance(problem, multipliers))


def default_time_variance(problem: CVA, multipliers: Array) -> float:
    """What default curves that were counted from default times add to the variance."""
    variance = 0.0
    if problem.default is not None and problem.default.form == "default_times":
        variance += _of_frequencies(
            problem.curve, problem.outcome_given_date @ multipliers, problem.default.default_times
        )
    if problem.own_default is not None and problem.own_default.form == "default_times":
        own = problem.own_curve
        effects = np.array([problem.curve @ first_to_default(certain) @ multipliers for certain in np.eye(len(own))])
        variance += _of_frequencies(own, effects, problem.own_default.default_times)
    return variance


def _of_frequencies(frequencies: Array, effects: Array, draws: ArrayLike | None) -> float:
    return float(frequencies @ (effects - frequencies @ effects) ** 2) / np.asarray(draws).size
