"""Damped Newton steps on the dual of the entropy-tempered problem.

The tempered law of the outcome on a path is proportional to

    reference * exp(theta * (sign * loss - slopes . basis) - offsets . basis),

where the basis is the indicator of each outcome, then each constraint's variable. Each path keeps its weight exactly,
so only these few coefficients are unknown. They are held as theta * slopes + offsets: the slopes take up the part that
grows with theta, so the offsets stay small and keep their precision however large theta is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from rrisk.core.checks import Array
from rrisk.problems.cva.table import ROUNDING, Block, Table

PRECISION = 1e-11  # of each outcome's probability, relative to itself
_FLOOR = -300.0  # on exponents: products of smaller numbers are subnormal, and many times slower
_RIDGE = 1e-13


class Tilted(NamedTuple):
    """A dual's law on one block."""

    law: Array  # P(outcome | path)
    net: Array  # the gain less slopes . basis and `top`
    top: Array  # the largest net gain on each path
    log_total: Array  # the logarithm of what normalises each path


@dataclass(frozen=True, eq=False)
class Dual:
    """Coefficients for the live outcomes, then for the constraints. `theta` is 0 or more: `sign` gives the side."""

    sign: int
    theta: float
    slopes: Array
    offsets: Array

    @classmethod
    def flat(cls, table: Table, sign: int) -> "Dual":
        """The reference law."""
        size = int(table.live.sum()) + len(table.names)
        return cls(sign, 0.0, np.zeros(size), np.zeros(size))

    @property
    def coefficients(self) -> Array:
        return self.theta * self.slopes + self.offsets

    def tilt(self, block: Block) -> Tilted:
        net = block.losses - expansion(self.sign * self.slopes, block)
        if self.sign < 0:
            np.negative(net, out=net)
        dependent = block.log_reference.shape[1] > 1
        top = (np.where(block.log_reference > -np.inf, net, -np.inf) if dependent else net).max(0)
        net -= top
        law = self.theta * net
        law += block.log_reference - expansion(self.offsets, block)
        peak = law.max(0)
        law -= peak
        np.exp(np.maximum(law, _FLOOR, out=law), out=law)
        law -= np.exp(_FLOOR)  # Even so little mass would count on a huge loss.
        np.maximum(law, 0, out=law)
        total = law.sum(0)
        law *= 1 / total
        return Tilted(law, net, top, peak + np.log(total))


def expansion(coefficients: Array, block: Block) -> Array:
    """coefficients . basis, by outcome and path."""
    outcomes = len(block.losses)
    by_outcome = coefficients[:outcomes, None]
    if not len(block.features):
        return by_outcome
    return by_outcome + np.tensordot(coefficients[outcomes:], block.features, 1)


@dataclass(frozen=True, eq=False)
class Moments:
    """What one pass over the paths says about a dual. Covariances are within paths, averaged over them."""

    dual: Dual
    means: Array  # of the basis
    covariance: Array  # of the basis, then the net gain
    net: float
    top: float
    log_total: float

    @property
    def gain(self) -> float:
        return float(self.net + self.top + self.dual.slopes @ self.means)

    @property
    def entropy(self) -> float:
        return max(float(self.dual.theta * self.net - self.dual.offsets @ self.means - self.log_total), 0.0)


def complete_covariance(covariance: Array, outcomes: int) -> None:
    """Fill in the outcomes' variances, and mirror their covariances with the other variables."""
    covariance[:outcomes, outcomes:] = covariance[outcomes:, :outcomes].T
    # The indicators sum to 1, which gives their variances without cancellation.
    among_outcomes = covariance[:outcomes, :outcomes]
    np.fill_diagonal(among_outcomes, 0)
    np.fill_diagonal(among_outcomes, -among_outcomes.sum(1))


class Newton:
    """Solves at one theta from a nearby start, and counts its passes over the paths against a budget."""

    def __init__(self, table: Table, budget: float = np.inf) -> None:
        self.table = table
        self.budget = budget
        self.passes = 0
        probabilities = table.probabilities[table.live]
        self.outcomes = len(probabilities)
        self.wanted = np.concatenate([probabilities, table.targets])
        self.slack = np.concatenate([np.zeros(self.outcomes), table.tolerances])
        self.sizes = np.concatenate([probabilities, table.feature_sizes])
        self.error_units = self.sizes + 1e-4 * np.sort(probabilities)[:-1].sum()
        # Adding a constant to every outcome's coefficient changes nothing, so the likeliest one's stays put.
        self._movable = np.arange(len(self.wanted)) != np.argmax(probabilities)
        self._damping = np.concatenate([probabilities, np.full(len(table.names), 1 - probabilities.max() or 1.0)])

    def measure(self, dual: Dual) -> Moments:
        self.passes += 1
        outcomes = self.outcomes
        means = np.zeros(len(self.wanted) + 1)
        covariance = np.zeros((len(means), len(means)))
        top = log_total = 0.0
        for block in self.table.live_blocks():
            tilted = dual.tilt(block)
            masses = tilted.law * block.weights
            figures = np.concatenate([block.features, tilted.net[None]]) if len(block.features) else tilted.net[None]
            on_path = np.einsum("kjn,jn->kn", figures, tilted.law)
            figures -= on_path[:, None]
            weighted = figures * masses
            means += np.concatenate([masses.sum(1), on_path @ block.weights])
            covariance[:outcomes, :outcomes] -= masses @ tilted.law.T
            covariance[outcomes:, :outcomes] += weighted.sum(2)
            covariance[outcomes:, outcomes:] += weighted.reshape(len(figures), -1) @ figures.reshape(len(figures), -1).T
            top += float(tilted.top @ block.weights)
            log_total += float(tilted.log_total @ block.weights)
        complete_covariance(covariance, outcomes)
        return Moments(dual, means[:-1], covariance, float(means[-1]), top, log_total)

    def residual(self, at: Moments) -> Array:
        """By how much each mean misses what optimality asks: its limit if that binds, else anywhere within limits."""
        excess = at.means - self.wanted
        binding = np.sign(at.dual.coefficients)
        return excess - np.where(binding == 0, np.clip(excess, -self.slack, self.slack), binding * self.slack)

    def error(self, at: Moments) -> float:
        return float(np.max(np.abs(self.residual(at)) / self.error_units))

    def rounding(self, at: Moments) -> float:
        """How far rounding may have moved a sum of this dual's terms. An outlier can make them huge, and cancel."""
        return ROUNDING * float(abs(at.top) + 2 * np.abs(at.dual.slopes) @ self.sizes)

    def linear_bound(self, at: Moments) -> float:
        """No admissible law gains more, whatever its entropy."""
        bound = at.top + at.dual.slopes @ self.wanted + np.abs(at.dual.slopes) @ self.slack + self.rounding(at)
        return float(min(bound, max(at.dual.sign * loss for loss in self.table.loss_limits)))

    def solve(self, at: Moments, precision: float = PRECISION, most_passes: int = 100) -> Moments:
        """The best point reached; `error` tells whether it is the solution."""
        radius = 4.0
        last_pass = min(self.passes + most_passes, self.budget)
        while self.error(at) > precision and self.passes < last_pass and radius > 1e-14:
            step, released = self._step(at, radius)
            length = float(np.abs(step).max())
            offsets = at.dual.offsets + step
            offsets[released] = -(at.dual.theta * at.dual.slopes)[released]
            trial = self.measure(replace(at.dual, offsets=offsets))
            linear_term = self.wanted @ step + self.slack @ _growth(at.dual.coefficients, step)
            expected = linear_term - at.means @ step
            found = linear_term + trial.log_total - at.log_total
            if abs(found) < 1e-14 * (1 + abs(at.log_total) + np.abs(offsets) @ self.sizes):  # lost in rounding
                accepted = as_expected = self.error(trial) < self.error(at) * (1 + 1e-6)
            else:
                accepted = found <= 0.01 * expected
                as_expected = found <= 0.4 * expected
            if not accepted:
                radius = min(radius, length) / 4
                continue
            at = trial
            if as_expected:
                radius = max(radius, 3 * length)
        return at

    def tangent(self, at: Moments) -> tuple[Array, float]:
        """The change to the slopes that makes them the coefficients' derivative in theta, and that of the gain.

        This is the regression of the net gain on the basis; the gain grows at the variance that it leaves.
        """
        idle = (self.slack > 0) & (at.dual.coefficients == 0)
        free = self._movable & ~idle
        change = np.where(idle, -at.dual.slopes, 0.0)
        hessian = at.covariance[:-1, :-1]
        cross = at.covariance[-1, :-1]
        change[free] = self._solved(hessian, _RIDGE, free, cross - hessian @ change)
        return change, max(float(at.covariance[-1, -1] - 2 * cross @ change + change @ hessian @ change), 0.0)

    def predict(self, at: Moments, theta: float) -> Dual:
        """The dual at another theta, along the tangent."""
        dual = at.dual
        slopes = dual.slopes + self.tangent(at)[0]
        offsets = dual.offsets - dual.theta * (slopes - dual.slopes)
        idle = (self.slack > 0) & (dual.coefficients == 0)
        slopes[idle] = offsets[idle] = 0
        return Dual(dual.sign, theta, slopes, offsets)

    def sampling_noise(self, at: Moments) -> float:
        """Roughly how far the coefficients would move with other paths."""
        free = self._movable
        inverse = self._solved(at.covariance[:-1, :-1], _RIDGE, free, np.diag(np.sqrt(self.sizes))[:, free])
        return float(np.sqrt((inverse**2).sum(1).max(initial=0) / self.table.paths))

    def _solved(self, hessian: Array, damping: float, free: np.ndarray, right: Array) -> Array:
        return cho_solve(self._factor(hessian, damping, free), right[free]) if free.any() else right[free]

    def _factor(self, hessian: Array, damping: float, free: np.ndarray) -> tuple[Array, bool]:
        while True:
            try:
                return cho_factor((hessian + np.diag(damping * self._damping))[np.ix_(free, free)], lower=True)
            except np.linalg.LinAlgError:
                damping *= 100

    def _step(self, at: Moments, radius: float) -> tuple[Array, np.ndarray]:
        """The least damped step within `radius`, and the constraints whose coefficients it returns to 0."""
        hessian = at.covariance[:-1, :-1]
        damping = _RIDGE
        while True:
            binding = self._binding(at, damping)
            released = (self.slack > 0) & (binding == 0)
            free = self._movable & ~released
            step = np.where(released, -at.dual.coefficients, 0.0)
            excess = at.means - self.wanted - binding * self.slack
            step[free] = self._solved(hessian, damping, free, excess - hessian @ step)
            if (length := np.abs(step).max()) <= radius or damping > 1e30:
                return step, released
            damping *= max(length / radius, 4)

    def _binding(self, at: Moments, damping: float) -> Array:
        """Which limit of each constraint binds after the step: 1 the upper, -1 the lower and 0 neither."""
        binding = np.zeros(len(self.slack))
        loose = self.slack > 0
        free = self._movable
        if loose.any():
            # A quadratic plus absolute values has as its dual a least-squares problem within a box.
            root = np.tril(self._factor(at.covariance[:-1, :-1], damping, free)[0])
            aim = solve_triangular(root, (at.means - self.wanted)[free], lower=True)
            aim += root.T @ np.where(loose, at.dual.coefficients, 0)[free]
            basis = solve_triangular(root, np.diag(self.slack)[np.ix_(free, loose)], lower=True)
            size = np.abs(basis).max()
            fit = scipy.optimize.lsq_linear(basis / size, aim / size, (-1, 1), method="bvls", tol=1e-15)
            binding[loose] = fit.active_mask
        return binding


def _growth(values: Array, step: Array) -> Array:
    """|values + step| - |values|, without cancellation where the values are large."""
    return np.where(np.abs(step) < np.abs(values), np.sign(values) * step, np.abs(values + step) - np.abs(values))
