"""Numerical tests of a user's function of rows: is it random, does it look at other rows, how does it round?"""

from collections.abc import Callable

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError

RowFunction = Callable[[Array], Array]

PROBED_ROWS = 256
NOISY_CALLS = 24
DOUBLE_ROUNDING = 1e-9
SINGLE_ROUNDING = 2e-6


def probe_points(points: Array, region: str) -> Array:
    """Some of the `points`, each column's ends among them, and others to which a model in `region` could move."""
    rng = np.random.default_rng(0)
    ends = np.r_[points.argmin(0)[:32], points.argmax(0)[:32]]
    own = points[np.r_[ends, rng.integers(len(points), size=PROBED_ROWS - len(ends))]]
    if region == "marginals":
        return np.vstack([own, rng.permuted(own, axis=0), np.sort(own, axis=0)])
    lengths = np.geomspace(0.01, 30, len(own))[:, None] * column_scales(own)
    moved = np.vstack([own + lengths * rng.normal(size=shape) for shape in (own.shape, (len(own), 1))])
    return np.vstack([own, np.abs(moved) if region == "nonnegative" else moved])


def column_scales(points: Array) -> Array:
    """A positive length for each column: its spread, or for a constant column its size."""
    sizes = np.abs(points).max(0)
    return np.where(np.ptp(points, axis=0) > 0, points.std(0), np.where(sizes > 0, sizes / 4, 1.0))


def where_defined(function: RowFunction) -> RowFunction:
    """The function for points of a probe's own choosing, which it may refuse: it then gives NaN."""

    def tolerant(points: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = function(points)
        except MemoryError:
            raise
        except Exception:  # Whatever the user's code raises off its domain.
            return np.full(len(points), np.nan)
        return found

    return tolerant


def sizes_of(values: Array) -> Array:
    """For each value, the size against which its rounding is measured: its own, plus a typical one."""
    sizes = np.abs(values)
    telling = sizes[np.isfinite(sizes) & (sizes > 0)]
    return sizes + (np.median(telling) if telling.size else 0.0)


def noise_level(function: RowFunction, points: Array, values: Array) -> float:
    """The largest change between calls with the same points, or 0 if rounding explains it."""

    def largest_change(calls: int) -> float:
        with np.errstate(invalid="ignore"):
            changes = np.abs([function(points) - values for _ in range(calls)])
        return float(changes[changes > SINGLE_ROUNDING * sizes_of(values)].max(initial=0))

    first = largest_change(2)
    # A pricer that shares its draws among the rows shows one draw of its noise a call, and two may agree by chance.
    return max(first, largest_change(NOISY_CALLS)) if first else 0.0


def relative_rounding(function: RowFunction, points: Array, values: Array) -> float:
    """How much of its size a value may be off. Single precision shows as roughness over steps of about 1e-7."""
    steps = 1e-7 * points * np.random.default_rng(0).normal(size=points.shape)
    with np.errstate(invalid="ignore"):
        bends = np.abs(function(points + steps) + function(points - steps) - 2 * values)
    return SINGLE_ROUNDING if (bends > DOUBLE_ROUNDING * sizes_of(values)).any() else DOUBLE_ROUNDING


def require_independent_rows(function: RowFunction, points: Array, values: Array, noise: float, name: str) -> None:
    """Refuse a function whose value for a row changes with the other rows, with their number or with their order."""
    rng = np.random.default_rng(0)
    allowed = 10 * SINGLE_ROUNDING * sizes_of(values) + 4 * noise
    changes = []
    with np.errstate(invalid="ignore"):
        # In a batch of the same shape a row meets the same arithmetic, so even its rounding stays as it was.
        for stand_in in (np.argmin(values), np.argmax(values)):
            kept = rng.random(len(points)) < 0.25
            found = function(np.where(kept[:, None], points, points[stand_in]))
            changes.append((np.abs(found - values) - allowed)[kept])
        # Another shape takes other kernels, whose rounding is like that of slightly different inputs.
        nudged = np.abs([function(points * (1 + sign * SINGLE_ROUNDING)) - values for sign in (1, -1)])
        allowed = allowed + 4 * nudged[np.isfinite(nudged)].max(initial=0)
        for rows in (rng.permutation(len(points)), rng.integers(len(points), size=37)):
            changes.append(np.abs(function(points[rows]) - values[rows]) - allowed[rows])
    if (np.concatenate(changes) > 0).any():
        raise InputError(
            f"The value of {name} for one row depends on the other rows of the batch, so it is not a function of a "
            "scenario. Reduce over the last axis only, as in x.sum(-1). Work out a mean, a quantile or random draws "
            "once, outside the function, and use them for every row; put a network in eval() mode."
        )
