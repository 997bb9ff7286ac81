"""The tempered problem at weak dependence, where one kernel exp(theta x gain) serves every step.

The law on a path is `kernel * scales`, normalised, so a step costs two products of the kernel with a vector. As in
Sinkhorn's method the scales are corrected by the outcomes' masses, but through a Hessian that is estimated on a few
paths. The figures that the certificate needs are products of the same kind.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.cva.certificate import LawFigures
from rrisk.problems.cva.newton import PRECISION, Dual, Moments, Newton, complete_covariance
from rrisk.problems.cva.standard_error import PathVariance
from rrisk.problems.cva.table import Table, room_for_blocks

FEWEST_PATHS = 5000
_LARGEST_EXPONENT = 75.0  # Beyond it, annealing is quicker.
_FLOOR = -150.0  # on exponents, so that the law's squares stay clear of subnormal numbers, which are slow
_LARGEST_FLOORED = 1e6  # theta x a loss, by which the floor's mass is multiplied in the entropy
_NO_MASS = 1e-40
_LARGEST_OFFSET = 300.0
_LARGEST_LOSS = 1e4  # in standard deviations: variances are formed from raw squares here
_SHIFT = 1.0  # The C library's exp has a branch for 0, and is twice as slow on exposures that take it at random.
_SAMPLED_PATHS = 3000
_LONGEST_STEP = 8.0
_FAR_OFF = 1.0  # Past this miss, Sinkhorn's step does better than Newton's.
_MOST_STEPS = 40
_SLOW = 0.1  # Near the solution, a step that leaves more of the error calls for the Hessian of all paths.


def applies(table: Table, sign: int, theta: float) -> bool:
    largest = max(map(abs, table.loss_limits))
    is_weak = theta * max(sign * loss for loss in table.loss_limits) <= _LARGEST_EXPONENT
    is_plain = table.is_independent and not table.names and table.paths >= FEWEST_PATHS
    return is_plain and is_weak and theta * largest <= _LARGEST_FLOORED and largest <= _LARGEST_LOSS * table.scale


class _Iterate(NamedTuple):
    offsets: Array
    scales: Array
    totals: Array  # what normalises each path
    masses: Array
    misses: Array  # the logarithms of mass over probability, which are Sinkhorn's step
    error: float


class _Sample(NamedTuple):
    """Every so many paths."""

    kernel: Array
    paths: np.ndarray


class Solution(NamedTuple):
    """`figures` gives the law's figures from its multipliers, for a table whose outcomes are all live."""

    moments: Moments
    figures: Callable[[Array], LawFigures]


class Scaling:
    """Solves at one theta for which `applies` holds, with the table in memory."""

    def __init__(self, newton: Newton, sign: int, theta: float) -> None:
        self._newton = newton
        self._sign = sign
        self._theta = theta
        self._weights = newton.table.weights()
        self._likeliest = int(np.argmax(newton.wanted))
        self._parts: list[tuple[slice, Array, Array]] = []  # Each block's paths, losses and kernel.
        self._is_floored = theta * min(sign * loss for loss in newton.table.loss_limits) < _FLOOR
        self._top = 0.0
        self._means = np.zeros(newton.outcomes)
        room = room_for_blocks(newton.outcomes, len(self._weights))
        paths = slice(0, 0)
        for block in newton.table.live_blocks():
            paths = slice(paths.stop, paths.stop + len(block.weights))
            kernel = np.multiply(block.losses, sign * theta, out=room(paths))
            if self._is_floored:
                np.maximum(kernel, _FLOOR, out=kernel)
            kernel += _SHIFT
            np.exp(kernel, out=kernel)
            self._parts.append((paths, block.losses, kernel))
            self._means += kernel @ block.weights
            self._top += float((block.losses.max(0) if sign > 0 else -block.losses.min(0)) @ block.weights)

    def solve(self) -> Solution | None:
        """None if these steps do not reach it."""
        sample = self._sample(len(self._weights) // _SAMPLED_PATHS | 1)  # odd, to take both halves of antithetic pairs
        at = self._evaluated(np.log(self._means))
        for _ in range(_MOST_STEPS):
            if self._is_floored and np.exp(_FLOOR) * at.scales.max() > _NO_MASS * at.totals.min():
                break
            if at.error <= PRECISION:
                return self._solution(at)
            if np.abs(at.misses).max() > _FAR_OFF:
                at = self._evaluated(at.offsets + at.misses)
                continue
            ahead = self._stepped(at, sample)
            is_slow = ahead is None or ahead.error > (_SLOW if at.error < 0.1 else 0.7) * at.error
            if is_slow and len(sample.paths) < len(self._weights):
                sample = self._sample(1)
            at = ahead or self._evaluated(at.offsets + at.misses)
        return None

    def _sample(self, stride: int) -> _Sample:
        kernel = np.hstack([kernel[:, -paths.start % stride :: stride] for paths, _, kernel in self._parts])
        return _Sample(kernel, np.arange(0, len(self._weights), stride))

    def _evaluated(self, offsets: Array) -> _Iterate:
        newton = self._newton
        offsets = np.clip(offsets - offsets[self._likeliest], -_LARGEST_OFFSET, _LARGEST_OFFSET)
        scales = newton.wanted * np.exp(-offsets)
        totals = np.empty(len(self._weights))
        masses = np.zeros(len(scales))
        for paths, _, kernel in self._parts:
            masses += kernel @ (self._weights[paths] / np.dot(scales, kernel, out=totals[paths]))
        masses *= scales
        error = float(np.max(np.abs(masses - newton.wanted) / newton.error_units))
        return _Iterate(offsets, scales, totals, masses, np.log(np.maximum(masses, 1e-300) / newton.wanted), error)

    def _stepped(self, at: _Iterate, sample: _Sample) -> _Iterate | None:
        """Newton's step for the logarithms of the masses, if it helps. Sinkhorn's always does."""
        wanted = self._newton.wanted
        misses = at.misses
        weights = self._weights[sample.paths]
        deviations = sample.kernel * at.scales[:, None]
        deviations /= at.totals[sample.paths]
        deviations -= at.masses[:, None]
        deviations *= np.sqrt(weights / (weights.sum() or 1.0))
        hessian = np.diag(at.masses + 1e-13 * wanted) - np.outer(at.masses, at.masses) - deviations @ deviations.T
        free = np.arange(len(wanted)) != self._likeliest
        step = np.zeros(len(wanted))
        with suppress(np.linalg.LinAlgError):
            step[free] = np.linalg.solve(hessian[np.ix_(free, free)], (at.masses * (misses - at.masses @ misses))[free])
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        for share in (1, 0.25):
            trial = self._evaluated(at.offsets + share * step)
            if trial.error < at.error / 2 or self._dual_value(trial) < self._dual_value(at):
                return trial
        return None

    def _dual_value(self, at: _Iterate) -> float:
        """Up to a constant, and a factor of theta."""
        return float(self._weights @ np.log(at.totals) + self._newton.wanted @ at.offsets)

    def _solution(self, at: _Iterate) -> Solution:
        """One pass for what `Newton.measure` gives, with slopes of 0."""
        outcomes = self._newton.outcomes
        has_gains = self._newton.table.loss_limits[0] < 0
        shares = self._weights / at.totals
        roots = np.sqrt(self._weights) / at.totals
        on_path = np.empty(len(shares))  # the mean loss
        contributions = np.zeros(outcomes)
        covariance = np.zeros((outcomes + 1, outcomes + 1))
        gross = 0.0
        for paths, losses, kernel in self._parts:
            weighted = kernel * losses
            on_path[paths] = at.scales @ weighted / at.totals[paths]
            contributions += at.scales * (weighted @ shares[paths])
            if has_gains:
                gross += float(at.scales @ np.abs(weighted) @ shares[paths])
            weighted *= losses
            covariance[-1, -1] += at.scales @ weighted @ shares[paths]
            covariance[-1, :-1] -= at.scales * (kernel @ (shares[paths] * on_path[paths]))
            np.multiply(kernel, roots[paths], out=weighted)
            covariance[:-1, :-1] -= weighted @ weighted.T
        covariance[:-1, :-1] *= np.outer(at.scales, at.scales)
        covariance[-1, :-1] = self._sign * (covariance[-1, :-1] + contributions)
        covariance[-1, -1] -= self._weights @ on_path**2
        complete_covariance(covariance, outcomes)
        cva = float(contributions.sum())
        dual = Dual(self._sign, self._theta, np.zeros(outcomes), at.offsets)
        log_total = float(self._weights @ (np.log(at.totals) - _SHIFT)) - self._theta * self._top
        moments = Moments(dual, at.masses, covariance, self._sign * cva - self._top, self._top, log_total)
        return Solution(moments, partial(self._figures, at, on_path, contributions, gross if has_gains else cva))

    def _figures(
        self, at: _Iterate, on_path: Array, contributions: Array, gross: float, multipliers: Array
    ) -> LawFigures:
        charged = np.concatenate([(at.scales * multipliers) @ kernel for _, _, kernel in self._parts]) / at.totals
        variance = PathVariance(self._newton.table, np.zeros(0))
        variance.add_paths(self._weights, self._sign * on_path - charged)
        return LawFigures(at.masses, contributions, np.zeros(0), gross, 0.0, 0.0, variance, np.zeros(0))
