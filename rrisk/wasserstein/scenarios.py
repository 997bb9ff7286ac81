"""The scenarios on which shifts and martingales are judged: all atoms, or weighted quasi-random draws in batches."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.distributions.markets import Atoms, Reference
from rrisk.functions.base import Loss
from rrisk.functions.checked import is_random
from rrisk.functions.fresh import fresh_value
from rrisk.wasserstein.tails import PROBES, has_plain_tails, rare_events, weighted_normals

BATCHES = 16
PILOT_ROWS = 2048
CHUNK_NUMBERS = 2**20
EVALUATION_STREAM = 2**31 - 1  # apart from the streams of the training batches
TAIL_MASS = 0.003
TAIL_DRAWS = 50
NEGLIGIBLE_MASS = 1e-6


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Scenarios `x` (n, d) with `weights`. `source` numbers the rows in the user's table, or in the draws.

    `batch` says to which independent batch a row belongs, and is None where there is no Monte Carlo error. `drawn`
    scenarios come from a continuous reference. `mean` is the payoff's mean under the reference.
    """

    x: Array
    weights: Array
    source: np.ndarray
    batch: np.ndarray | None = None
    drawn: bool = False
    mean: float = 0.0
    mean_error: float = 0.0
    warnings: tuple[str, ...] = ()

    def error(self, values: Array) -> float:
        """The standard error of the weighted mean of `values`."""
        if self.batch is None:
            return 0.0
        return _error_of_sum(np.bincount(self.batch, self.weights * (values - self.weights @ values)).astype(float))

    def effective_count(self, values: Array) -> float:
        """The number of equal terms whose sum would be as evenly spread as the weighted sum of `values`."""
        terms = np.abs(self.weights * values)
        return float((terms / terms.max()).sum() ** 2 / ((terms / terms.max()) ** 2).sum()) if terms.any() else 0.0

    def pilot(self, size: int = PILOT_ROWS) -> Scenarios:
        """At most `size` scenarios, on which a search is cheap. Their `source` is their row among these."""
        if self.drawn or len(self.x) <= size:
            weights = self.weights[:size] / self.weights[:size].sum()
            return Scenarios(self.x[:size], weights, np.arange(len(weights)), drawn=self.drawn, mean=self.mean)
        rows = self._evenly(size)
        return Scenarios(self.x[rows], np.full(size, 1 / size), rows, mean=self.mean)

    @cached_property
    def typical(self) -> Array:
        """Some scenarios that may be taken as equally likely, for units and plots."""
        return self.x[self._evenly(PILOT_ROWS)] if self.drawn else self.pilot().x

    def _evenly(self, size: int) -> np.ndarray:
        return np.searchsorted(np.cumsum(self.weights), (np.arange(size) + 0.5) / size)


def scenarios_of(
    reference: Reference, payoff: Loss, samples: int, seed: int, columns: int, nonnegative: bool = False
) -> Scenarios:
    """The first `columns` of all atoms of positive weight, or of `samples` draws, rounded up to a power of two."""
    if not isinstance(reference, Atoms):
        return _drawn(reference, payoff, samples, seed, columns, nonnegative)
    rows = np.flatnonzero(reference.weights > 0)
    x = reference.values[rows, :columns]
    values = payoff.values(x)
    require_finite(values, x)
    simulated = len(rows) > 1 and reference.origin.drawn
    atoms = Scenarios(x, reference.weights[rows], rows, np.arange(len(rows)) if simulated else None)
    mean, noise = fresh_value(payoff.values, x, atoms.weights) if is_random(payoff) else (atoms.weights @ values, 0.0)
    return replace(atoms, mean=float(mean), mean_error=math.hypot(atoms.error(values), noise))


def require_finite(values: Array, x: Array) -> None:
    if not np.isfinite(values).all():
        where = np.array2string(x[~np.isfinite(values)][0], threshold=6)
        raise InputError(f"The payoff is not finite at the scenario {where}. Define it wherever the reference is.")


def chunks(rows: int, numbers_per_row: int) -> list[slice]:
    """Slices small enough to keep memory flat, whatever the number of scenarios."""
    step = max(CHUNK_NUMBERS // numbers_per_row, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _drawn(reference: Reference, payoff: Loss, samples: int, seed: int, columns: int, nonnegative: bool) -> Scenarios:
    probing = np.random.default_rng([seed, EVALUATION_STREAM, 1])
    events = rare_events(lambda z: payoff.values(reference.from_normals(z)[:, :columns]), reference.factors, probing)
    plain = has_plain_tails(payoff, reference.draw(PROBES, probing)[:, :columns])
    rng = np.random.default_rng([seed, EVALUATION_STREAM])
    left_out = []

    def draw(size: int, width: float | None) -> tuple[Array, Array, Array]:
        """Scenarios, weights and payoffs. Wide draws reach where a payoff need not be defined; those are dropped."""
        normals, weights = weighted_normals(size, events.centres, width, rng)
        x = reference.from_normals(normals)[:, :columns]
        values = payoff.values(x)
        undefined = ~np.isfinite(values)
        negative = (x < 0).any(1) & nonnegative
        left_out.append(np.array([weights[undefined].sum(), weights[negative].sum()]) / size)
        if left_out[-1][0] > 100 * NEGLIGIBLE_MASS:
            require_finite(values, x)
        kept = ~(undefined | negative)
        return x[kept], weights[kept], values[kept]

    size = 2 ** math.ceil(math.log2(samples / BATCHES))
    batches = [draw(size, None if plain else batch / BATCHES) for batch in range(BATCHES)]
    # The payoff's mean is far noisier than the margin, and far cheaper, so it has a larger sample of its own.
    large = max(size, 2 ** min(16, int(math.log2(2**19 / reference.factors))))
    large_batches = (draw(large, batch / BATCHES) for batch in range(BATCHES))
    masses, sums = np.transpose([(weights.sum(), weights @ values) for _, weights, values in large_batches])
    undefined_mass, negative_mass = np.mean(left_out[BATCHES:], axis=0)
    if negative_mass > 1 / samples:
        raise InputError(
            f"nonnegative is set, but {negative_mass:.3%} of the reference's scenarios have a negative price. Use a "
            "lognormal reference, or unset nonnegative."
        )
    x, weights, values = map(np.concatenate, zip(*batches, strict=True))
    weights /= weights.sum()
    warnings = []
    if undefined_mass > NEGLIGIBLE_MASS:
        warnings.append(
            f"The payoff is not finite on a part of the reference of probability {undefined_mass:.1g}, which was left "
            "out. Define it there."
        )
    if not events.complete:
        warnings.append(
            "The payoff has more rare events than the draws could be aimed at, so the Monte Carlo error cannot be "
            "trusted. Raise samples, and compare seeds."
        )
    if _has_heavy_tail(values, weights):
        warnings.append(
            "The payoff has a very heavy tail under the reference. Its mean may be infinite, and the Monte Carlo error "
            "cannot be trusted. Cap the payoff."
        )
    mean = float(sums.sum() / masses.sum())
    return Scenarios(
        x,
        weights,
        source=np.arange(len(x)),
        batch=np.repeat(np.arange(BATCHES), [len(batch[0]) for batch in batches]),
        drawn=True,
        mean=mean,
        mean_error=_error_of_sum((sums - mean * masses) / masses.sum()),
        warnings=tuple(warnings),
    )


def _has_heavy_tail(values: Array, weights: Array) -> bool:
    """Whether Hill's estimate of the tail index is below 2, where there is no variance."""
    order = np.argsort(values)
    median = values[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]]
    order = np.argsort(-np.abs(values - median))
    sizes = np.abs(values - median)[order]
    masses = weights[order]
    tail = max(int(np.searchsorted(np.cumsum(masses), TAIL_MASS)), TAIL_DRAWS)
    if masses[sizes > 0].sum() < 20 * masses[:tail].sum():
        return False
    return bool(np.average(np.log(sizes[:tail] / sizes[tail]), weights=masses[:tail]) > 1 / 2)


def _error_of_sum(terms: Array) -> float:
    return float(terms.std(ddof=1) * math.sqrt(len(terms)))
