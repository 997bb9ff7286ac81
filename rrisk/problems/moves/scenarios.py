"""The scenarios on which moves are judged: all atoms, or weighted quasi-random draws in independent batches.

A continuous reference is a function of standard normal factors, which are drawn as scrambled Sobol points. The spread
of the batches gives the Monte Carlo error. Rare events are reached by importance sampling. In a few dimensions one
wider normal covers every tail. In more, widening only thins the draws out, so Markov chains find the events in which
the payoff is exceptional, and half of the draws are centred on them. The other half keeps every weight bounded, as in
any defensive mixture.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.distributions.markets import Atoms, Reference
from rrisk.functions.base import Loss
from rrisk.functions.checked import fresh_value, is_random
from rrisk.functions.structure import structure_of


@dataclass(frozen=True)
class SamplingSettings:
    batches: int = 16
    stream: int = 2**31 - 1  # Apart from the streams of the training batches.
    pilot_rows: int = 2048  # Enough to place a multiplier within a few per cent.
    farthest: float = 8.0  # Standard deviations. Further out, a normal probability rounds to one.
    widened_dimensions: int = 4
    probes: int = 2048  # Of the payoff, for rare events.
    exceptional: float = 10.0  # Times the distance from its median that the payoff passes in 1% of the draws.
    common: float = 0.05  # An event at least this likely needs no help.
    negligible_mass: float = 1e-6  # The payoff may be undefined there with no warning.
    outlier: float = 1e3  # Median deviations. A value further out, such as a sentinel, sets no unit.


SAMPLING = SamplingSettings()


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

    def pilot(self, size: int = SAMPLING.pilot_rows) -> Scenarios:
        """At most `size` scenarios, on which a search is cheap. Their `source` is their row among these."""
        if self.drawn or len(self.x) <= size:
            weights = self.weights[:size] / self.weights[:size].sum()
            return Scenarios(self.x[:size], weights, np.arange(len(weights)), drawn=self.drawn, mean=self.mean)
        rows = self._evenly(size)
        return Scenarios(self.x[rows], np.full(size, 1 / size), rows, mean=self.mean)

    @cached_property
    def typical(self) -> Array:
        """Some scenarios that may be taken as equally likely, for units and plots."""
        return without_outliers(self.x[self._evenly(SAMPLING.pilot_rows)] if self.drawn else self.pilot().x)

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
    _require_defined(values, x)
    simulated = len(rows) > 1 and reference.origin.drawn
    atoms = Scenarios(x, reference.weights[rows], rows, np.arange(len(rows)) if simulated else None)
    mean, noise = fresh_value(payoff.values, x, atoms.weights) if is_random(payoff) else (atoms.weights @ values, 0.0)
    return replace(atoms, mean=float(mean), mean_error=math.hypot(atoms.error(values), noise))


def without_outliers(x: Array) -> Array:
    """The points (n, d), with a column's median in place of each value that is out of all scale."""
    median = np.quantile(x, 0.5, axis=0, method="lower")
    deviations = np.abs(x - median)
    usual = [np.quantile(each[each > 0], 0.5, method="lower") if each.any() else 0.0 for each in deviations.T]
    return np.where(deviations > SAMPLING.outlier * np.array(usual), median, x)


def chunks(rows: int, numbers_per_row: int) -> list[slice]:
    """Slices of about a million numbers, which keep memory flat whatever the number of scenarios."""
    step = max(2**20 // numbers_per_row, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _require_defined(values: Array, x: Array) -> None:
    if not np.isfinite(values).all():
        where = np.array2string(x[~np.isfinite(values)][0], threshold=6)
        raise InputError(f"The payoff is not finite at the scenario {where}. Define it wherever the reference is.")


def _drawn(reference: Reference, payoff: Loss, samples: int, seed: int, columns: int, nonnegative: bool) -> Scenarios:
    probing = np.random.default_rng([seed, SAMPLING.stream, 1])
    centres, is_complete = _rare_events(
        lambda z: payoff.values(reference.from_normals(z)[:, :columns]), reference.factors, probing
    )
    plain = _has_plain_tails(payoff, reference.draw(SAMPLING.probes, probing)[:, :columns])
    rng = np.random.default_rng([seed, SAMPLING.stream])
    left_out = []

    def draw(size: int, width: float | None) -> tuple[Array, Array, Array]:
        """Scenarios, weights and payoffs. Wide draws reach where a payoff need not be defined; those are dropped."""
        normals, weights = _weighted_normals(size, centres, width, rng)
        x = reference.from_normals(normals)[:, :columns]
        values = payoff.values(x)
        undefined = ~np.isfinite(values)
        negative = (x < 0).any(1) & nonnegative
        left_out.append(np.array([weights[undefined].sum(), weights[negative].sum()]) / size)
        if left_out[-1][0] > 100 * SAMPLING.negligible_mass:
            _require_defined(values, x)
        kept = ~(undefined | negative)
        return x[kept], weights[kept], values[kept]

    count = SAMPLING.batches
    size = 2 ** math.ceil(math.log2(samples / count))
    batches = [draw(size, None if plain else batch / count) for batch in range(count)]
    # The payoff's mean is far noisier than the margin, and far cheaper, so it has a larger sample of its own.
    large = max(size, 2 ** min(16, int(math.log2(2**19 / reference.factors))))
    large_batches = (draw(large, batch / count) for batch in range(count))
    masses, sums = np.transpose([(weights.sum(), weights @ values) for _, weights, values in large_batches])
    undefined_mass, negative_mass = np.mean(left_out[count:], axis=0)
    if negative_mass > 1 / samples:
        raise InputError(
            f"nonnegative is set, but {negative_mass:.3%} of the reference's scenarios have a negative price. Use a "
            "lognormal reference, or unset nonnegative."
        )
    x, weights, values = map(np.concatenate, zip(*batches, strict=True))
    weights /= weights.sum()
    warnings = []
    if undefined_mass > SAMPLING.negligible_mass:
        warnings.append(
            f"The payoff is not finite on a part of the reference of probability {undefined_mass:.1g}, which was left "
            "out. Define it there."
        )
    if not is_complete:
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
        batch=np.repeat(np.arange(count), [len(batch[0]) for batch in batches]),
        drawn=True,
        mean=mean,
        mean_error=_error_of_sum((sums - mean * masses) / masses.sum()),
        warnings=tuple(warnings),
    )


def _weighted_normals(size: int, centres: Array, width: float | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """`size` scrambled Sobol points, a power of two, with the ratio of the standard normal density to theirs.

    `width` runs from 0 to 1 over the batches: on one common lattice they could all meet a jump alike, and hide its
    error. With None the normal is not widened.
    """
    dimension = centres.shape[1]
    largest_ratio = 1.0
    if width is not None:
        largest_ratio = 2 + width if dimension <= SAMPLING.widened_dimensions else 1 + width / 10
    scale = largest_ratio ** (1 / dimension)

    def sobol_normals(rows: int) -> Array:
        return ndtri(qmc.Sobol(dimension, bits=30, rng=rng).random(rows) + 2.0**-31)

    if len(centres):
        aimed = sobol_normals(size // 2) + rng.choice(centres, size // 2)
        # In turns, so that the first rows of a batch are a sample too.
        normals = np.stack([scale * sobol_normals(size // 2), aimed], 1).reshape(size, dimension)
    else:
        normals = scale * sobol_normals(size)
    density = np.exp(np.einsum("nd,nd->n", normals, normals) * (1 - scale**-2) / 2) / largest_ratio
    if len(centres):
        density = (density + np.exp(normals @ centres.T - (centres**2).sum(1) / 2).mean(1)) / 2
    return normals.clip(-SAMPLING.farthest, SAMPLING.farthest), 1 / density


def _has_plain_tails(payoff: Loss, x: Array) -> bool:
    """Whether the payoff is known to be continuous and to bend among the common draws `x`, so that these will do."""
    known = structure_of(payoff, x.shape[1])
    if known.profile is not None:
        below = (x @ known.profile.direction < known.profile.knots[:, None]).mean(1)
        return known.lipschitz is not None and bool((np.abs(below - 0.5) < 0.5 - SAMPLING.common).all())
    if known.pieces is not None:
        slopes, intercepts = known.pieces
        return bool(np.bincount((x @ slopes.T + intercepts).argmax(1)).max() < (1 - SAMPLING.common) * len(x))
    # A narrow bump far out on a line is found only by wide draws; in more dimensions `_rare_events` looks for it.
    is_smooth = known.curvature is not None and x.shape[1] > 1
    return is_smooth and len(np.unique(payoff.values(x))) > SAMPLING.common * len(x)


def _rare_events(payoff: Callable[[Array], Array], dimension: int, rng: np.random.Generator) -> tuple[Array, bool]:
    """The centres (k, d) of the events in which a `payoff` of normal vectors is far from its usual values.

    The list counts as complete unless many were found only once. On a line, the wider normal is enough.
    """
    nothing = np.zeros((0, dimension)), True
    if dimension == 1:
        return nothing
    normals = rng.standard_normal((SAMPLING.probes, dimension))
    usual = np.nan_to_num(payoff(normals))
    median = np.median(usual)
    threshold = SAMPLING.exceptional * np.quantile(np.abs(usual - median), 0.99)

    def is_exceptional(points: Array) -> np.ndarray:
        return np.abs(payoff(points.clip(-SAMPLING.farthest, SAMPLING.farthest)) - median) > threshold

    # Dependent factors pass their limits together, which independent probes would seldom do.
    common = rng.standard_normal((SAMPLING.probes, 1))
    probes = np.concatenate([2 * normals, -4 * normals, normals + 2 * common])
    hits = probes[is_exceptional(probes)]
    if not len(hits):
        return nothing
    means = _chain_means(is_exceptional, rng.choice(hits, 128), rng)
    lengths = np.linalg.norm(means, axis=1)
    # Chains in the same event average each other's noise away.
    alike = means @ means.T > 0.7 * np.outer(lengths, lengths)
    centres = alike @ means / alike.sum(1, keepdims=True)
    likely = np.linalg.norm(centres, axis=1) < SAMPLING.farthest + 1
    return centres[likely], bool((likely & (alike.sum(1) == 1)).mean() < 0.25)


def _chain_means(
    inside: Callable[[Array], np.ndarray], points: Array, rng: np.random.Generator, warm_up: int = 100, kept: int = 200
) -> Array:
    """The time averages of Markov chains whose law is the standard normal one, given that they stay `inside`."""
    step = 0.5
    total = np.zeros_like(points)
    for index in range(warm_up + kept):
        offered = math.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
        accepted = inside(offered)
        points = np.where(accepted[:, None], offered, points)
        step = min(step * math.exp(accepted.mean() - 0.3), 0.9)
        if index >= warm_up:
            total += points
    return total / kept


def _has_heavy_tail(values: Array, weights: Array, tail_mass: float = 0.003, fewest_draws: int = 50) -> bool:
    """Whether Hill's estimate of the tail index is below 2, where there is no variance."""
    deviations = np.abs(values - np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
    order = np.argsort(-deviations)
    sizes = deviations[order]
    masses = weights[order]
    tail = max(int(np.searchsorted(np.cumsum(masses), tail_mass)), fewest_draws)
    if masses[sizes > 0].sum() < 20 * masses[:tail].sum():
        return False
    return bool(np.average(np.log(sizes[:tail] / sizes[tail]), weights=masses[:tail]) > 1 / 2)


def _error_of_sum(terms: Array) -> float:
    return float(terms.std(ddof=1) * math.sqrt(len(terms)))
