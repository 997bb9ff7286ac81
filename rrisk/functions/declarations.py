"""Look for a counterexample to what a loss declares about itself. Finding none proves nothing."""

from collections.abc import Iterator

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.base import Loss, Profile
from rrisk.functions.probes import RowFunction, column_scales, sizes_of

# The name of a declaration, and a point at which it fails.
Counterexample = tuple[str, Array]

SEGMENTS = 128
HALVINGS = 16


def false_at_points(loss: Loss, points: Array, values: Array, rounding: float) -> Iterator[Counterexample]:
    """Test the pieces, the profile and the extremes at each point, and the slopes from each point to the next."""
    dimension = points.shape[1]
    slack = rounding * sizes_of(values[:: len(values) // 64 + 1]).min() + rounding * np.abs(values)
    if (pieces := loss.pieces(dimension)) is not None:
        slopes, intercepts = pieces
        declared = (slopes @ points.T + intercepts[:, None]).max(0)
        terms = np.abs(points) @ np.abs(slopes).max(0)
        yield from _first("pieces", points, np.abs(values - declared) > slack + rounding * terms)
    if (profile := loss.profile(dimension)) is not None:
        yield from _first("profile", points, _off_profile(profile, points, values, rounding) > slack)
    if (extremes := loss.extremes()) is not None:
        yield from _first("extremes", points, (values < extremes[0] - slack) | (values > extremes[1] + slack))
    rises = np.abs(np.diff(values)) - slack[1:] - slack[:-1]
    yield from _too_steep(loss, points[:-1], points[1:], rises, rounding)


def false_on_segments(
    loss: Loss, function: RowFunction, points: Array, values: Array, rounding: float
) -> Iterator[Counterexample]:
    """Test slopes, curvature and convexity between points. Halving towards the steeper half closes in on a jump."""
    rng = np.random.default_rng(0)
    first, last = rng.integers(len(points), size=(2, 8 * SEGMENTS))
    changing = np.argsort(values[first] == values[last], kind="stable")[:SEGMENTS]
    starts, stops = points[first[changing]], points[last[changing]]
    at_start, at_stop = values[first[changing]], values[last[changing]]
    typical = sizes_of(values).min()
    for _ in range(HALVINGS):
        middles = (starts + stops) / 2
        at_middle = function(middles)
        slack = 4 * rounding * (np.abs(at_start) + np.abs(at_stop) + typical)
        yield from _too_steep(loss, starts, stops, np.abs(at_stop - at_start) - slack, rounding)
        squares = np.square(stops - middles).sum(1)
        # Rounding a point moves the value by the slope times that rounding.
        slope = (np.abs(at_stop - at_middle) + np.abs(at_middle - at_start)) / np.sqrt(squares)
        slack += 4 * rounding * slope * np.linalg.norm(middles, axis=1)
        bends = at_start + at_stop - 2 * at_middle
        if (curvature := loss.curvature()) is not None:
            outside = (bends < curvature[0] * squares - slack) | (bends > curvature[1] * squares + slack)
            yield from _first("curvature", middles, outside)
        if loss.convex_in_prices:
            yield from _first("convex_in_prices", middles, (bends < -slack) & (np.minimum(starts, stops) >= 0).all(1))
        left = np.abs(at_middle - at_start) > np.abs(at_stop - at_middle)
        starts, stops = np.where(left[:, None], starts, middles), np.where(left[:, None], middles, stops)
        at_start, at_stop = np.where(left, at_start, at_middle), np.where(left, at_middle, at_stop)


def false_sum(loss: Loss, points: Array, values: Array, rounding: float) -> Iterator[Counterexample]:
    """Test that the terms add up to the function."""
    if (terms := loss.factor_terms(points.shape[1])) is not None:
        parts = np.array([term.values(column[:, None]) for term, column in zip(terms, points.T, strict=True)])
        slack = 4 * rounding * (np.abs(parts).sum(0) + sizes_of(values))
        yield from _first("factor_terms", points, ~(np.abs(parts.sum(0) - values) <= slack))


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


def _too_steep(loss: Loss, starts: Array, stops: Array, rises: Array, rounding: float) -> Iterator[Counterexample]:
    if not len(starts):
        return
    constant = loss.lipschitz(starts.shape[1])
    corners = np.minimum(starts, stops).min(0), np.maximum(starts, stops).max(0)
    steepness = loss.steepness(*corners)
    moves = np.abs(stops - starts) + rounding * (np.abs(starts) + np.abs(stops))
    if steepness is not None:
        yield from _first("steepness", starts, rises > moves @ steepness)
    if constant is not None:
        yield from _first("lipschitz", starts, rises > constant * np.sqrt(np.einsum("nd,nd->n", moves, moves)))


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
