"""The entropy-tempered problem, by Newton's method on its dual (Glasserman and Yang, 2015, sections 4 and 6).

The joint law that maximises `gain - entropy / theta`, where the gain is sign x loss, gives an outcome on a path a
probability in proportion to

    reference * exp(theta * (gain - slopes . basis) - offsets . basis).

The basis is the indicator of each outcome, then each constraint's variable. Each path keeps its weight exactly, so only
these few coefficients are unknown. They are held as theta * slopes + offsets: the slopes take up the part that grows
with theta, so the offsets stay small and keep their precision however large theta is.

At one theta the offsets minimise a convex function, whose gradient is the error in the basis' means and whose Hessian
is its covariance within paths. A step in the outcomes' offsets only rescales the law. So where the law is held in
memory, a step costs two products with a vector, as in Sinkhorn's method, and a Hessian from a few paths or from an
earlier step serves as long as it does well. A large theta is reached from a small one, along the solution's tangent.

Arrays over paths have the shape (outcome, path), and come a block of paths at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled
from rrisk.core.deadline import out_of_time, progress
from rrisk.optimise.multiplier import find_root
from rrisk.problems.cva.table import ROUNDING, CvaTable, PathBlock, room_for_blocks


@dataclass(frozen=True)
class TemperedSettings:
    """An error is that of an outcome's probability or of a constraint's mean, relative to its own size."""

    precision: float = 1e-11  # the error aimed at
    solved: float = 2e-10  # with an error below this, the marginals and constraints hold up to rounding
    on_the_way: float = 1e-6  # enough for a theta that only leads to the next
    entropy_precision: float = 1e-10  # to which a budget is spent
    rescaling: float = 30.0  # the most that a held law's exponents may move before it is worked out afresh
    ridge: float = 1e-13  # keeps the Hessian invertible
    cold_exponents: tuple[float, float] = (60.0, 1e4)  # theta x the largest gain, and x the range, for a cold start
    saturation: float = 1e12  # theta x a loss, past which that loss's effect on the law no longer changes
    saturated_gap: float = 1e-8


TEMPERED = TemperedSettings()
_FLOOR = -230.0  # Lower exponents give no mass: it would count on a huge loss, and its squares are subnormal and slow.


class TiltedBlock(NamedTuple):
    """A dual's law on one block of paths."""

    block: PathBlock
    law: Array  # P(outcome | path)
    top: Array  # the largest net gain on each path
    log_total: Array  # the logarithm of what normalises each path, once theta x `top` is taken out

    def normalised(self, scales: Array) -> "TiltedBlock":
        """With each outcome's masses scaled, and then each path's divided by their total. This works in place."""
        self.log_total[:] += np.log(_normalise(self.law, scales))
        return self


@dataclass(frozen=True, eq=False)
class TemperedDual:
    """Coefficients for the live outcomes, then for the constraints. `theta` is 0 or more: `sign` gives the side."""

    sign: int
    theta: float
    slopes: Array
    offsets: Array

    @property
    def coefficients(self) -> Array:
        return self.theta * self.slopes + self.offsets

    def kernel(self, block: PathBlock, out: Array) -> TiltedBlock:
        """The law before it is normalised: each path's largest mass is 1."""
        logs = block.log_reference - block.expansion(self.offsets)
        top, peak = _exponents(block.losses, self.sign, block.expansion(self.slopes), self.theta, logs, out)
        return TiltedBlock(block, np.exp(out, out=out), top, peak)

    def tilt(self, block: PathBlock) -> TiltedBlock:
        return self.kernel(block, np.empty(block.losses.shape)).normalised(np.ones(len(block.losses)))


@dataclass(frozen=True, eq=False)
class DualMoments:
    """Means over the paths under a dual's law. Covariances are within paths, and the net gain is less its `top`.

    An estimate has exact `means` and `log_total`, but only a guess of the `hessian`, and none of the rest.
    """

    dual: TemperedDual
    means: Array  # of the basis
    log_total: float
    hessian: Array  # the covariance of the basis
    covariances: Array | None = None  # of the net gain with the basis, and last with itself
    net: float = math.nan
    top: float = math.nan

    @property
    def is_estimate(self) -> bool:
        return self.covariances is None

    @property
    def gain(self) -> float:
        return float(self.net + self.top + self.dual.slopes @ self.means)

    @property
    def entropy(self) -> float:
        return max(float(self.dual.theta * self.net - self.dual.offsets @ self.means - self.log_total), 0.0)


class TemperedSolver:
    """Solves on one table, within a `budget` of passes over its paths and the time limit.

    Each method returns the best point that it reached, and `error` tells whether that is the solution.
    """

    def __init__(self, table: CvaTable, budget: float = math.inf) -> None:
        self.table = table
        self.budget = budget
        self.passes = 0.0
        probabilities = table.probabilities[table.live]
        self.outcomes = len(probabilities)
        self.wanted = np.concatenate([probabilities, table.targets])
        self.slack = np.concatenate([np.zeros(self.outcomes), table.tolerances])
        self.sizes = np.concatenate([probabilities, table.feature_sizes])
        self.largest_theta = TEMPERED.saturation / min(table.small_loss or math.inf, table.loss_range)
        self._error_units = self.sizes + 1e-4 * np.sort(probabilities)[:-1].sum()
        # Adding a constant to every outcome's coefficient changes nothing, so the likeliest one's stays put.
        self._movable = np.arange(len(self.wanted)) != np.argmax(probabilities)
        self._damping = np.concatenate([probabilities, np.full(len(table.names), 1 - probabilities.max() or 1.0)])
        self._holds_law = table.in_memory and not table.names
        self._room = room_for_blocks(self.outcomes, table.paths if self._holds_law else 0)
        self._held: list[TiltedBlock] = []
        self._kernel_dual = self._flat(0, 0.0)  # from which the held masses were worked out
        self._held_offsets = self._kernel_dual.offsets  # to which they have since been rescaled
        self._normalised_dual: TemperedDual | None = None

    # From one theta to another.

    def closest(self, sign: int) -> DualMoments:
        """The solution at theta = 0: the admissible law that is closest to the reference."""
        return self.solve(self.estimate(self._flat(sign, 0.0)), most_passes=300)

    def start(self, sign: int, theta: float) -> DualMoments:
        """A solution on the way to `theta`, as near to it as a cold start reaches. There must be no constraints."""
        of_gain, of_range = TEMPERED.cold_exponents
        theta = min(theta, of_range / self.table.loss_range)
        theta /= max(theta * self.table.largest_gain(sign) / of_gain, 1)
        at = self.ipfp(sign, theta, precision=3.0, most_sweeps=10)
        if self.error(at) <= 3 and self.error(at := self.solve(at, most_passes=30)) <= TEMPERED.on_the_way:
            return at
        return self.closest(sign)

    def follow(self, at: DualMoments, theta: float, gap: float = 0.0) -> DualMoments:
        """From a solution to that at `theta`, in strides that lengthen while they are easy.

        It stops short once no theta could gain more than the share `gap`.
        """
        growth = 4.0
        stop = TEMPERED.saturation / self.table.loss_range
        while at.dual.theta != theta and growth > 1.01 and not self._is_spent():
            now = at.dual.theta
            if now > theta:
                ahead = max(theta, now / growth)
            elif self.is_saturated(at) or self._gap(at) < gap:
                break
            else:
                stride = growth * now or growth / 4 / self.table.scale
                ahead = min(theta, stride, stop if now < stop else self.largest_theta)
            before = self.passes
            # A gap shows only beside a smaller error.
            precision = min(max(self._gap(at) / 1000 * (ahead != theta), TEMPERED.precision), TEMPERED.on_the_way)
            trial = self.solve(self.estimate(self._predicted(at, ahead)), precision, most_passes=60)
            if self.error(trial) <= TEMPERED.on_the_way:
                at = trial
                growth = min(growth**2, 1e3) if self.passes - before <= 3 else min(growth, 4.0)
            else:
                growth = math.sqrt(min(growth, max(ahead / now, now / ahead)) if now else growth)
        return self.solve(at)

    def spend(self, at: DualMoments, eta: float, move: Callable[[DualMoments, float], DualMoments]) -> DualMoments:
        """The solution whose entropy is `eta`, or the saturated one if none has that much. `move` changes theta."""

        def left(theta: float) -> float:
            nonlocal at
            at = move(at, theta)
            spent = self.entropy(at)
            is_stuck = at.dual.theta != theta or (spent < eta and self.error(at) > TEMPERED.on_the_way)
            if is_stuck or self._is_spent() or abs(spent - eta) <= TEMPERED.entropy_precision * eta + 1e-15:
                return 0.0
            return math.log(eta / max(spent, 1e-300))

        now = at.dual.theta
        unspent = eta - self.entropy(at)
        if now == 0 and unspent <= TEMPERED.entropy_precision * eta:
            return at
        variance = self.tangent(at)[1]  # The entropy grows at this rate in theta² / 2.
        guess = math.sqrt(max(now**2 + 2 * unspent / variance, now**2 / 4)) if variance else math.inf
        guess = min(guess, 30 * now or 4 / self.table.scale, self.largest_theta)
        step = min(max(guess / now, now / guess, 1.001), 1.2) if now else 1.2
        find_root(left, guess, step, (1e-300, self.largest_theta), rtol=1e-13)
        return at

    # At one theta.

    def ipfp(self, sign: int, theta: float, precision: float, most_sweeps: int) -> DualMoments:
        """Iterative proportional fitting from the reference, until its scale factors would leave floating point."""
        at = self.estimate(self._flat(sign, min(theta, self.largest_theta)))
        for _ in range(most_sweeps):
            if self.error(at) <= precision or np.ptp(at.dual.offsets) > 600 or self._is_spent():
                break
            progress(f"theta {sign * theta:.3g}: error {self.error(at):.0e}")
            misses = self._misses(at)
            at = self.estimate(replace(at.dual, offsets=at.dual.offsets + misses - misses[~self._movable]))
        return at

    def solve(self, at: DualMoments, precision: float = TEMPERED.precision, most_passes: int = 100) -> DualMoments:
        """Damped Newton steps within a trust region, from a nearby start."""
        radius = 4.0
        last_pass = self.passes + most_passes
        hessian = None
        rate = 1.0  # the share of the error that the last step left
        while (error := self.error(at)) > precision and self.passes < last_pass and radius > 1e-14:
            if self._is_spent():
                break
            hessian = hessian if at.is_estimate else at.hessian
            step, released = self._step(at, radius)
            offsets = at.dual.offsets + step
            offsets[released] = -(at.dual.theta * at.dual.slopes)[released]
            dual = replace(at.dual, offsets=offsets)
            trial = self.measure(dual) if rate * error <= precision else self.estimate(dual, hessian)
            rate = self.error(trial) / error
            achieved = self._achieved(at, trial, step)
            length = float(np.abs(step).max())
            if at.is_estimate and (achieved < 0.01 or (rate > 0.1 and trial.is_estimate)):
                at = self.measure((at if achieved < 0.01 else trial).dual)
            elif achieved < 0.01:
                radius = min(radius, length) / 4
            else:
                at = trial
                radius = max(radius, 3 * length) if achieved >= 0.4 else radius
        return self.measure(at.dual) if at.is_estimate else at

    # Passes over the paths.

    def laws(self, dual: TemperedDual) -> Iterator[TiltedBlock]:
        """The dual's law, to be read to the end. If it is held, it lasts until another is asked for."""
        if not self._holds_law:
            yield from map(dual.tilt, self.table.live_blocks())
            return
        scales = self._scales(dual)
        is_ready = dual is self._normalised_dual
        self._held_offsets = dual.offsets
        self._normalised_dual = dual
        for tilted in self._held:
            yield tilted if is_ready else tilted.normalised(scales)

    def estimate(self, dual: TemperedDual, hessian: Array | None = None) -> DualMoments:
        """Enough for a step, at a fraction of a pass if the law is held. The first block guesses the Hessian."""
        if not self._holds_law:
            return self.measure(dual)
        self.passes += 0.25
        scales = self._scales(dual)
        masses = np.zeros(self.outcomes)
        log_total = 0.0
        for block, law, _, log_totals in self._held:
            totals = scales @ law
            masses += scales * (law @ (block.weights / totals))
            log_total += float((log_totals + np.log(totals)) @ block.weights)
        if hessian is None:
            block, law, *_ = self._held[0]
            apart = law * scales[:, None] / (scales @ law) - masses[:, None]
            spread = (apart * block.weights) @ apart.T / (block.weights.sum() or 1.0)
            hessian = np.diag(masses) - np.outer(masses, masses) - spread
        return DualMoments(dual, masses, log_total, hessian)

    def measure(self, dual: TemperedDual) -> DualMoments:
        self.passes += 1
        outcomes = self.outcomes
        means = np.zeros(len(self.wanted) + 1)
        covariance = np.zeros((len(means), len(means)))
        top = log_total = 0.0
        for block, law, tops, log_totals in self.laws(dual):
            weights = block.weights
            means[:outcomes] += law @ weights
            work = law * np.sqrt(weights)
            covariance[:outcomes, :outcomes] -= work @ work.T
            figures = [(values, 1, np.zeros((outcomes, 1)), np.zeros(len(tops))) for values in block.features]
            figures.append((block.losses, dual.sign, block.expansion(dual.slopes), tops))
            for row, figure in enumerate(figures, outcomes):
                on_path, variances = _deviations(law, *figure, work)
                means[row] += on_path @ weights
                covariance[row, :outcomes] += work @ weights
                for column, values in enumerate(block.features[: row - outcomes], outcomes):
                    covariance[row, column] += np.einsum("jn,jn->n", values, work) @ weights
                covariance[row, row] += variances @ weights
            top += float(tops @ block.weights)
            log_total += float(log_totals @ block.weights)
        covariance = np.tril(covariance) + np.tril(covariance, -1).T
        # The indicators sum to 1, which gives their variances without cancellation.
        among_outcomes = covariance[:outcomes, :outcomes]
        np.fill_diagonal(among_outcomes, 0)
        np.fill_diagonal(among_outcomes, -among_outcomes.sum(1))
        at = DualMoments(dual, means[:-1], log_total, covariance[:-1, :-1], covariance[-1], float(means[-1]), top)
        progress(f"theta {dual.sign * dual.theta:.3g}: CVA {dual.sign * at.gain:.6g}, error {self.error(at):.0e}")
        return at

    # What moments say.

    def residual(self, at: DualMoments) -> Array:
        """By how much each mean misses what optimality asks: its limit if that binds, else anywhere within limits."""
        excess = at.means - self.wanted
        binding = np.sign(at.dual.coefficients)
        return excess - np.where(binding == 0, np.clip(excess, -self.slack, self.slack), binding * self.slack)

    def error(self, at: DualMoments) -> float:
        return float(np.max(np.abs(self.residual(at)) / self._error_units))

    def is_solved(self, at: DualMoments) -> bool:
        return self.error(at) <= TEMPERED.solved

    def is_saturated(self, at: DualMoments) -> bool:
        """Whether a larger theta would change nothing. Beside an outlier, the other losses saturate much later."""
        if at.dual.theta < TEMPERED.saturation / self.table.loss_range:
            return False
        return at.dual.theta >= self.largest_theta or self._gap(at) <= TEMPERED.saturated_gap

    def entropy(self, at: DualMoments) -> float:
        """Of a solution. Near the reference, rounding swamps the formula, and its series' first term is better."""
        dual = at.dual
        if not self.table.reference_is_admissible:
            return at.entropy
        if dual.theta * self.table.loss_range < 1e-4:
            return dual.theta**2 * self.tangent(at)[1] / 2
        # A solution spends no more entropy than it gains over the reference.
        gained = at.gain - dual.sign * self.table.reference_cva + self.rounding(at)
        return min(at.entropy, dual.theta * max(gained, 0.0))

    def rounding(self, at: DualMoments) -> float:
        """How far rounding may have moved a sum of this dual's terms. An outlier can make them huge, and cancel."""
        return ROUNDING * float(abs(at.top) + 2 * np.abs(at.dual.slopes) @ self.sizes)

    def linear_bound(self, at: DualMoments) -> float:
        """No admissible law gains more, whatever its entropy."""
        bound = at.top + at.dual.slopes @ self.wanted + np.abs(at.dual.slopes) @ self.slack + self.rounding(at)
        return float(min(bound, self.table.largest_gain(at.dual.sign)))

    def tangent(self, at: DualMoments) -> tuple[Array, float]:
        """The change to the slopes that makes them the coefficients' derivative in theta, and that of the gain.

        This is the regression of the net gain on the basis; the gain grows at the variance that it leaves.
        """
        cross, (variance,) = np.split(np.asarray(at.covariances), [-1])
        idle = (self.slack > 0) & (at.dual.coefficients == 0)
        free = self._movable & ~idle
        change = np.where(idle, -at.dual.slopes, 0.0)
        change[free] = cho_solve(self._factor(at, TEMPERED.ridge, free), (cross - at.hessian @ change)[free])
        return change, max(float(variance - 2 * cross @ change + change @ at.hessian @ change), 0.0)

    def _flat(self, sign: int, theta: float) -> TemperedDual:
        return TemperedDual(sign, theta, np.zeros(len(self.wanted)), np.zeros(len(self.wanted)))

    def _misses(self, at: DualMoments) -> Array:
        return np.log(np.maximum(at.means, math.exp(_FLOOR)) / self.wanted)

    def _is_spent(self) -> bool:
        return self.passes >= self.budget or out_of_time()

    def _gap(self, at: DualMoments) -> float:
        """The share that a larger theta might still gain."""
        blur = self.rounding(at) + np.abs(at.dual.slopes) @ np.abs(self.residual(at))
        return float(abs(self.linear_bound(at) - at.gain) + blur) / (self.table.gap_scale(at.gain) or 1.0)

    def _scales(self, dual: TemperedDual) -> Array:
        """The outcomes' factors that turn the held law into this dual's. If there are none, its own is held."""
        held = self._kernel_dual
        is_alike = (dual.sign, dual.theta) == (held.sign, held.theta) and (dual.slopes == held.slopes).all()
        if not is_alike or np.abs(dual.offsets - held.offsets).max() > TEMPERED.rescaling:
            self._held = [dual.kernel(block, self._room(block.rows)) for block in self.table.live_blocks()]
            self._kernel_dual = dual
            self._held_offsets = dual.offsets
            self._normalised_dual = None
        return np.exp(self._held_offsets - dual.offsets)

    def _predicted(self, at: DualMoments, theta: float) -> TemperedDual:
        dual = at.dual
        slopes = dual.slopes + self.tangent(at)[0]
        offsets = dual.offsets - dual.theta * (slopes - dual.slopes)
        idle = (self.slack > 0) & (dual.coefficients == 0)
        slopes[idle] = offsets[idle] = 0
        return TemperedDual(dual.sign, theta, slopes, offsets)

    def _achieved(self, at: DualMoments, trial: DualMoments, step: Array) -> float:
        """The dual's fall over a step, as a share of what its gradient promised."""
        old = at.dual.coefficients
        # |old + step| - |old|, without cancellation where the coefficients are large.
        growth = np.where(np.abs(step) < np.abs(old), np.sign(old) * step, np.abs(old + step) - np.abs(old))
        linear_term = self.wanted @ step + self.slack @ growth
        promised = at.means @ step - linear_term
        fall = at.log_total - trial.log_total - linear_term
        if abs(fall) < 1e-14 * (1 + abs(at.log_total) + np.abs(trial.dual.offsets) @ self.sizes):  # lost in rounding
            return float(self.error(trial) < self.error(at) * (1 + 1e-6))
        return float(fall / promised if promised > 0 else fall > 0)

    def _factor(self, at: DualMoments, damping: float, free: np.ndarray) -> tuple[Array, bool]:
        while True:
            try:
                return cho_factor((at.hessian + np.diag(damping * self._damping))[np.ix_(free, free)], lower=True)
            except np.linalg.LinAlgError:
                damping *= 100

    def _step(self, at: DualMoments, radius: float) -> tuple[Array, np.ndarray]:
        """The least damped step within `radius`, and the constraints whose coefficients it returns to 0."""
        damping = TEMPERED.ridge
        excess = at.means - self.wanted
        if at.is_estimate:  # Masses are nearly exponential in the offsets, so aim at their logarithms.
            misses = self._misses(at)
            excess = at.means * (misses - at.means @ misses)
        while True:
            binding = self._binding(at, damping)
            released = (self.slack > 0) & (binding == 0)
            free = self._movable & ~released
            step = np.where(released, -at.dual.coefficients, 0.0)
            aim = excess - binding * self.slack - at.hessian @ step
            step[free] = cho_solve(self._factor(at, damping, free), aim[free])
            if (length := np.abs(step).max()) <= radius or damping > 1e30:
                return step, released
            damping *= max(length / radius, 4)

    def _binding(self, at: DualMoments, damping: float) -> Array:
        """Which limit of each constraint binds after the step: 1 the upper, -1 the lower and 0 neither."""
        binding = np.zeros(len(self.slack))
        loose = self.slack > 0
        free = self._movable
        if loose.any():
            # A quadratic plus absolute values has as its dual a least-squares problem within a box.
            root = np.tril(self._factor(at, damping, free)[0])
            aim = solve_triangular(root, (at.means - self.wanted)[free], lower=True)
            aim += root.T @ np.where(loose, at.dual.coefficients, 0)[free]
            basis = solve_triangular(root, np.diag(self.slack)[np.ix_(free, loose)], lower=True)
            size = np.abs(basis).max()
            fit = scipy.optimize.lsq_linear(basis / size, aim / size, (-1, 1), method="bvls", tol=1e-15)
            binding[loose] = fit.active_mask
        return binding


# The loops over a block. NumPy would take three times as long, with a pass over memory for each operation.


@compiled(inline="always")
def _cell(array: Array, outcome: int, path: int) -> float:
    """An array with one column holds for all paths."""
    return array[outcome, path if array.shape[1] > 1 else 0]  # type: ignore[no-any-return]


@compiled
def _exponents(losses: Array, sign: int, charges: Array, theta: float, logs: Array, out: Array) -> tuple[Array, Array]:
    """Write `theta * (sign * losses - charges - top) + logs - peak`. Each path's top and peak make its largest 0."""
    outcomes, paths = losses.shape
    top = np.full(paths, -np.inf)
    peak = np.full(paths, -np.inf)
    for outcome in range(outcomes):
        for path in range(paths):
            net = out[outcome, path] = sign * losses[outcome, path] - _cell(charges, outcome, path)
            top[path] = max(top[path], net if _cell(logs, outcome, path) > -np.inf else -np.inf)
    for outcome in range(outcomes):
        for path in range(paths):
            out[outcome, path] = theta * (out[outcome, path] - top[path]) + _cell(logs, outcome, path)
            peak[path] = max(peak[path], out[outcome, path])
    for outcome in range(outcomes):
        for path in range(paths):
            out[outcome, path] = max(out[outcome, path] - peak[path], _FLOOR - 1)
    return top, peak


@compiled
def _normalise(law: Array, scales: Array) -> Array:
    """Returns the paths' totals."""
    outcomes, paths = law.shape
    totals = np.zeros(paths)
    least = math.exp(_FLOOR)
    for outcome in range(outcomes):
        for path in range(paths):
            totals[path] += scales[outcome] * law[outcome, path]
    shares = 1 / totals
    for outcome in range(outcomes):
        for path in range(paths):
            mass = law[outcome, path]
            law[outcome, path] = mass * scales[outcome] * shares[path] if mass > least else 0.0
    return totals


@compiled
def _deviations(law: Array, values: Array, sign: int, charges: Array, top: Array, out: Array) -> tuple[Array, Array]:
    """Each path's mean and variance of `sign * values - charges - top`. Writes the law times the deviations."""
    outcomes, paths = law.shape
    means = np.zeros(paths)
    variances = np.zeros(paths)
    for outcome in range(outcomes):
        for path in range(paths):
            out[outcome, path] = sign * values[outcome, path] - _cell(charges, outcome, path) - top[path]
            means[path] += law[outcome, path] * out[outcome, path]
    for outcome in range(outcomes):
        for path in range(paths):
            deviation = out[outcome, path] - means[path]
            out[outcome, path] = law[outcome, path] * deviation
            variances[path] += out[outcome, path] * deviation
    return means, variances
