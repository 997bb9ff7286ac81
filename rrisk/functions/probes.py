"""Numerical tests of a user's function of rows. Finding no counterexample proves nothing.

The first part asks whether the function is random, whether it looks at other rows, and how it rounds. The second looks
for a point at which it contradicts a `Structure`. Every tolerance comes from the numbers being compared, plus the
median size of a value, which stands for the terms that cancelled: one huge row does not loosen the others' tests.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.functions.base import Profile, sizes_of
from rrisk.functions.structure import Structure

RowFunction = Callable[[Array], Array]
Counterexample = tuple[str, Array]  # A field of Structure, and a point at which it fails.

PROBED_ROWS = 256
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


def noise_level(function: RowFunction, points: Array, values: Array) -> float:
    """The largest change between calls with the same points, or 0 if rounding explains it."""

    def largest_change(calls: int) -> float:
        with np.errstate(invalid="ignore"):
            changes = np.abs([function(points) - values for _ in range(calls)])
        return float(changes[changes > SINGLE_ROUNDING * sizes_of(values)].max(initial=0))

    first = largest_change(2)
    # A pricer that shares its draws among the rows shows one draw of its noise a call, and two may agree by chance.
    return max(first, largest_change(24)) if first else 0.0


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
        signs = np.array([np.ones(points.shape), rng.choice([-1, 1], points.shape)])
        nudged = np.abs([function(points * (1 + sign * SINGLE_ROUNDING)) - values for sign in (*signs, *-signs)])
        allowed = allowed + 4 * sizes_of(np.nan_to_num(nudged, posinf=0).max(0))
        for rows in (rng.permutation(len(points)), rng.integers(len(points), size=37), np.argsort(values)[:37]):
            changes.append(np.abs(function(points[rows]) - values[rows]) - allowed[rows])
    if (np.concatenate(changes) > 0).any():
        raise InputError(
            f"The value of {name} for one row depends on the other rows of the batch, so it is not a function of a "
            "scenario. Reduce over the last axis only, as in x.sum(-1). Work out a mean, a quantile or random draws "
            "once, outside the function, and use them for every row; put a network in eval() mode."
        )


def false_at_points(known: Structure, points: Array, values: Array, rounding: float) -> Iterator[Counterexample]:
    """Test the pieces, the profile and the extremes at each point, and the slopes from each point to the next."""
    slack = rounding * sizes_of(values[:: len(values) // 64 + 1]).min() + rounding * np.abs(values)
    if known.pieces is not None:
        slopes, intercepts = known.pieces
        declared = (slopes @ points.T + intercepts[:, None]).max(0)
        terms = np.abs(points) @ np.abs(slopes).max(0)
        yield from _first("pieces", points, np.abs(values - declared) > slack + rounding * terms)
    if (profile := known.profile) is not None:
        yield from _first("profile", points, _off_profile(profile, points, values, rounding) > slack)
    if (extremes := known.extremes) is not None:
        yield from _first("extremes", points, (values < extremes[0] - slack) | (values > extremes[1] + slack))
    rises = np.abs(np.diff(values)) - slack[1:] - slack[:-1]
    yield from _too_steep(known, points[:-1], points[1:], rises, rounding)


def false_on_segments(
    known: Structure, function: RowFunction, points: Array, values: Array, rounding: float
) -> Iterator[Counterexample]:
    """Test slopes, curvature and convexity between points. Halving towards the steeper half closes in on a jump."""
    rng = np.random.default_rng(0)
    first, last = rng.integers(len(points), size=(2, 1024))
    changing = np.argsort(values[first] == values[last], kind="stable")[:128]
    starts, stops = points[first[changing]], points[last[changing]]
    at_start, at_stop = values[first[changing]], values[last[changing]]
    typical = sizes_of(values).min()
    for _ in range(16):
        middles = (starts + stops) / 2
        at_middle = function(middles)
        slack = 4 * rounding * (np.abs(at_start) + np.abs(at_stop) + typical)
        yield from _too_steep(known, starts, stops, np.abs(at_stop - at_start) - slack, rounding)
        squares = np.square(stops - middles).sum(1)
        # Rounding a point moves the value by the slope times that rounding.
        slope = (np.abs(at_stop - at_middle) + np.abs(at_middle - at_start)) / np.sqrt(squares)
        slack += 4 * rounding * slope * np.linalg.norm(middles, axis=1)
        bends = at_start + at_stop - 2 * at_middle
        if (curvature := known.curvature) is not None:
            outside = (bends < curvature[0] * squares - slack) | (bends > curvature[1] * squares + slack)
            yield from _first("curvature", middles, outside)
        if known.convex_in_prices:
            yield from _first("convex_in_prices", middles, (bends < -slack) & (np.minimum(starts, stops) >= 0).all(1))
        left = np.abs(at_middle - at_start) > np.abs(at_stop - at_middle)
        starts, stops = np.where(left[:, None], starts, middles), np.where(left[:, None], middles, stops)
        at_start, at_stop = np.where(left, at_start, at_middle), np.where(left, at_middle, at_stop)


def false_sum(known: Structure, points: Array, values: Array, rounding: float) -> Iterator[Counterexample]:
    """Test that the terms add up to the function."""
    if (terms := known.factors) is not None:
        parts = np.array([term.values(column[:, None]) for term, column in zip(terms, points.T, strict=True)])
        slack = 4 * rounding * (np.abs(parts).sum(0) + sizes_of(values))
        yield from _first("factors", points, ~(np.abs(parts.sum(0) - values) <= slack))


def false_growth(growth: float, function: RowFunction, points: Array, nonnegative: bool) -> Iterator[Counterexample]:
    """Follow rays, doubling the distance, and see whether |f| / distance ** growth is still rising at the end."""
    dimension = points.shape[1]
    rays = np.vstack([np.eye(dimension)[:8], np.ones(dimension), np.random.default_rng(0).normal(size=(3, dimension))])
    rays = (np.abs(rays) if nonnegative else np.vstack([rays, -rays])) * column_scales(points)
    far = points[0] + 2.0 ** np.arange(50)[:, None, None] * rays
    sizes = np.abs(function(far.reshape(-1, dimension))).reshape(far.shape[:2])
    overflows = np.isinf(sizes).any(1)
    reach = int(overflows.argmax()) if overflows.any() else len(far)
    last = np.nan_to_num(sizes[:reach]).max(1)[-3:]
    # An overflow inside a tame function, as in log(1 + exp(x)), ends the rays before they have settled.
    allowed = 2**growth * (4 if overflows.any() else 1.01)
    if len(last) == 3 and last[0] > 0 and (last[1:] > allowed * last[:-1]).all():
        yield "growth", far[reach - 1, np.nanargmax(sizes[reach - 1])]


def _too_steep(
    known: Structure, starts: Array, stops: Array, rises: Array, rounding: float
) -> Iterator[Counterexample]:
    if not len(starts):
        return
    corners = np.minimum(starts, stops).min(0), np.maximum(starts, stops).max(0)
    steepness = known.steepness(*corners)
    moves = np.abs(stops - starts) + rounding * (np.abs(starts) + np.abs(stops))
    if steepness is not None:
        yield from _first("local_steepness", starts, rises > moves @ steepness)
    if known.lipschitz is not None:
        yield from _first("lipschitz", starts, rises > known.lipschitz * np.sqrt(np.einsum("nd,nd->n", moves, moves)))


def _off_profile(profile: Profile, points: Array, values: Array, rounding: float) -> Array:
    """How far each value is from the profile. Within rounding of a knot, the segment on either side will do."""
    levels = points @ profile.direction
    blur = rounding * (np.abs(points) @ np.abs(profile.direction))
    segments = np.array(
        [np.searchsorted(profile.knots, levels - blur), profile.knots.searchsorted(levels + blur, "right")]
    )
    declared = profile.slopes[segments] * levels + profile.intercepts[segments]
    return np.abs(values - declared).min(0) - blur * np.abs(profile.slopes).max()


def _first(name: str, points: Array, failing: np.ndarray) -> Iterator[Counterexample]:
    if failing.any():
        yield name, points[failing.argmax()]
