"""Each scenario's best martingale kernel: the concave envelope at u = 0 of u -> g(x + u) - g(x) - cost |u|^order.

A kernel's mean move is zero, so a hedge h · u may be taken from its gain at no cost. Against any hedge, the c-transform
of `moves.transforms` is thus a ceiling on what a kernel gains, and at the envelope's slope the best kernel reaches it.

| The payoff | Method |
|---|---|
| Piecewise linear in one linear form | `kernels_for_segments`: Newton's method on the hedge |
| A maximum of affine pieces | `kernels_for_pieces`: a point for each piece that is largest at the best hedge |
| Any on a line, at the order 2 | `kernels_on_lattice`: one envelope of g(y) - cost y² serves all scenarios |
| Any on a line | `best_on_line`, from values alone, so that kinks, jumps and flat parts do no harm; `grid_ceilings` |

x is (n, d), and the cost is the task's `multiplier`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from rrisk.core.checks import Array
from rrisk.optimise.multiplier import bisect
from rrisk.problems.martingale.task import Kernels, MartingaleTask, require_finite
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.task import length, unit
from rrisk.problems.moves.transforms import Pieces, Segments, best_gain, best_length, best_within

GRID_CELLS = 1024  # on either side of a scenario


class Envelope(NamedTuple):
    """Kernels, and for each scenario either the `hedges` (n, d) that bound every kernel, or `ceilings` (n,), or both.

    A hedge covers every kernel, so it cannot be sharp for a restricted one. Those have a ceiling of their own.
    """

    kernels: Kernels
    hedges: Array | None = None
    ceilings: Array | None = None


def kernels_for_segments(task: MartingaleTask, line: Segments) -> Envelope:
    """Take the best point on each side against the hedge, then the slope of the chord through both as the next one."""
    if task.kernel == "coin_flip":
        distances = _flips(task, line, line.safe_starts, line.safe_ends)[0]
        kernels = Kernels.between(distances, distances, line.direction)
        return Envelope(kernels, ceilings=_flips(task, line, line.starts, line.ends)[1])
    starts, ends = line.safe_starts, line.safe_ends
    left_ends, right_starts = np.minimum(ends, -line.rounding), np.maximum(starts, line.rounding)
    back, forth, hedges = np.zeros((3, len(starts)))
    rows = np.flatnonzero((starts <= left_ends).any(1) & (right_starts <= ends).any(1))
    for _ in range(60):
        if not len(rows):
            break
        levels, slopes = line.levels[rows], line.slopes - hedges[rows, None]
        left, left_peak = _best_segment(task, levels, slopes, starts[rows], left_ends[rows])
        right, right_peak = _best_segment(task, levels, slopes, right_starts[rows], ends[rows])
        back[rows], forth[rows] = -left, right
        sizes = np.abs(left_peak) + np.abs(right_peak) + np.abs(line.slopes).max() * (right - left)
        uneven = np.abs(right_peak - left_peak) > 1e-13 * sizes
        rows = rows[uneven]
        hedges[rows] += ((right_peak - left_peak) / (right - left))[uneven]
    return Envelope(Kernels.between(back, forth, line.direction), hedges[:, None] * line.direction)


def _flips(task: MartingaleTask, line: Segments, starts: Array, ends: Array) -> tuple[Array, Array]:
    """The best distance of a coin flip and its gain, over each pair of segments that heads and tails can land on."""
    heads, tails = np.indices((len(line.slopes),) * 2).reshape(2, -1)
    nearest = np.maximum(np.maximum(starts[:, heads], -ends[:, tails]), 0)
    farthest = np.minimum(ends[:, heads], -starts[:, tails])
    levels = (line.levels[:, heads] + line.levels[:, tails]) / 2
    slopes = (line.slopes[heads] - line.slopes[tails]) / 2
    distances, gains = _best_segment(task, levels, slopes, nearest, np.where(farthest > 0, farthest, -1.0))
    return np.where(gains > 0, distances, 0.0), gains.clip(0)


def _best_segment(
    task: MartingaleTask, levels: Array, slopes: Array, starts: Array, ends: Array
) -> tuple[Array, Array]:
    lengths, gains = best_within(levels, slopes, starts, ends, task.multiplier, task.order)
    best = np.arange(len(gains)), gains.argmax(1)
    return lengths[best], gains[best]


def kernels_for_pieces(task: MartingaleTask, pieces: Pieces, effort: int = 200) -> Envelope:
    """The best hedge is a mixture of the slopes, found in at most `effort` rounds."""
    from rrisk.problems.martingale.enclosing import best_mixtures  # Numba is slow to load.

    levels = pieces.levels
    slopes = pieces.slopes.reshape(-1, *pieces.slopes.shape[-2:])
    centred = slopes - slopes[:, :1]
    grams = centred @ centred.transpose(0, 2, 1)
    slopes = np.broadcast_to(slopes, (len(levels), *slopes.shape[1:]))
    if task.kernel != "any":
        blocks = chunks(len(levels), 4 * grams[0].size)
        parts = [_best_pairs(task, levels[rows], grams[rows] if len(grams) > 1 else grams) for rows in blocks]
        mixtures, ceilings = map(np.concatenate, zip(*parts, strict=True))
        return Envelope(_mixed(task, slopes, mixtures).kernels, ceilings=ceilings)
    scale = float(best_gain(np.array(1.0), task.multiplier, task.order))
    exponent = task.order / (task.order - 1)
    return _mixed(task, slopes, best_mixtures(np.ascontiguousarray(levels), grams, scale, exponent, effort))


def _mixed(task: MartingaleTask, slopes: Array, mixtures: Array) -> Envelope:
    """The hedge that mixes the slopes (n, k, d) in these shares, and the best move against it on each piece used."""
    slopes, mixtures = Kernels(slopes, mixtures).trimmed()
    hedges = np.einsum("nk,nkd->nd", mixtures, slopes)
    pulls = slopes - hedges[:, None]
    strengths = length(pulls)
    distances = best_length(strengths, task.multiplier, task.order)
    # Each move is its pull times distance / strength. Dividing that out of the mixture keeps the mean at zero.
    chances = mixtures * np.divide(strengths, distances, out=np.ones_like(strengths), where=distances > 0)
    return Envelope(Kernels(unit(pulls) * distances[..., None], chances / chances.sum(1, keepdims=True)), hedges)


def _best_pairs(task: MartingaleTask, levels: Array, grams: Array) -> tuple[Array, Array]:
    """The best mixtures (n, k) of two pieces, and a ceiling for every pair. A coin flip takes equal shares.

    A hedge at the share s of the way from one slope to another leaves the pieces `reach` s^q and `reach` (1 - s)^q to
    gain, where q is the conjugate of the order. Two points do best where both end level.
    """
    norms = np.einsum("nkk->nk", grams)
    apart = np.sqrt((norms[:, :, None] + norms[:, None] - 2 * grams).clip(0))
    exponent = task.order / (task.order - 1)
    first, second, reach = np.broadcast_arrays(
        levels[:, :, None], levels[:, None], best_gain(apart, task.multiplier, task.order)
    )
    gains = (first + second) / 2 + reach / 2**exponent
    shares = np.full(gains.shape, 0.5)
    if task.kernel == "two_point":  # Only the pairs that might beat the best coin flip are worked out.
        most = np.minimum(second + reach, first + reach / 2**exponent)
        hopeful = (first > second) & (most > gains.max((1, 2), keepdims=True))
        high, low, span = first[hopeful], second[hopeful], reach[hopeful]

        def is_below(share: Array) -> Array:
            return high + span * share**exponent < low + span * (1 - share) ** exponent

        level = bisect(is_below, np.zeros_like(high), shares[hopeful], 45)[1]
        shares[hopeful], gains[hopeful] = level, high + span * level**exponent
    rows = np.arange(len(levels))
    one, other = np.divmod(gains.reshape(len(levels), -1).argmax(1), levels.shape[1])
    mixtures = np.zeros(levels.shape)
    mixtures[rows, one] = 1 - shares[rows, one, other]
    mixtures[rows, other] += shares[rows, one, other]
    return mixtures, gains[rows, one, other]


def unmoved(x: Array, ceiling: float) -> Envelope:
    """On a line: two points that both stay, and no hedge."""
    nothing = np.zeros(len(x))
    return Envelope(Kernels.between(nothing, nothing, np.ones(1)), nothing[:, None], nothing + ceiling)


def kernels_on_lattice(task: MartingaleTask, x: Array) -> Envelope:
    """Against a hedge of at most L, the gain falls beyond L / λ, and between nodes it rises by L h / 2 + λ h² / 4."""
    cost = task.multiplier
    lipschitz = task.structure.lipschitz
    radius = reach(task, x, np.ones((1, 1))) if lipschitz is None else 2 * lipschitz / cost
    if radius == 0:
        return unmoved(x, 0.0)
    places = x[:, 0]
    nodes, step = _lattice(places, radius)
    if task.nonnegative:
        nodes = np.unique(nodes.clip(0))
    values = task.values(nodes[:, None])
    require_finite(values, nodes[:, None])
    centre = float(np.median(places))
    widths = np.diff(nodes)
    slopes = np.diff(values) / widths - cost * (nodes[1:] + nodes[:-1] - 2 * centre)
    hull = isotonic_regression(slopes, weights=widths, increasing=False)
    corners = hull.blocks
    chord = (np.searchsorted(nodes[corners], places, "right") - 1).clip(0, len(corners) - 2)
    back = (places - nodes[corners[chord]]).clip(0)
    forth = (nodes[corners[chord + 1]] - places).clip(0)
    hedges = hull.x[corners[chord]] + 2 * cost * (places - centre)
    slack = 0.0
    if lipschitz is not None:
        hedges = hedges.clip(-lipschitz, lipschitz)
        slack = lipschitz * step / 2 + cost * step**2 / 4
    # The best node against a hedge is the corner at which the envelope's slope passes it.
    top = corners[np.searchsorted(-hull.x[corners[:-1]], 2 * cost * (places - centre) - hedges)]
    moves = nodes[top] - places
    ceilings = values[top] - task.values(x) - hedges * moves - cost * moves**2 + slack
    return Envelope(Kernels.between(back, forth, np.ones(1)), hedges[:, None], ceilings.clip(0))


def _lattice(places: Array, radius: float) -> tuple[Array, float]:
    """Evenly spaced nodes wherever a place is within the radius, and their spacing."""
    ordered = np.unique(places)
    breaks = np.flatnonzero(np.diff(ordered) > 2.5 * radius)
    lows = ordered[np.r_[0, breaks + 1]] - radius
    highs = ordered[np.r_[breaks, -1]] + radius
    step = float((highs - lows).sum()) / 2**17
    parts = [np.linspace(low, high, int((high - low) / step) + 2) for low, high in zip(lows, highs, strict=True)]
    return np.unique(np.concatenate(parts)), step


def reach(task: MartingaleTask, x: Array, directions: Array) -> float:
    """About the longest move that can pay: where the payoff last beats its tangent by a quarter of the cost."""
    probed = x[np.argsort(task.values(x), kind="stable")[np.linspace(0, len(x) - 1, min(len(x), 64)).astype(int)]]
    directions = np.concatenate([directions[:4], -directions[:4]])
    values = task.values(probed)[:, None]
    tangents = task.slopes(probed) @ directions.T
    size = np.abs(x).mean() or 1.0
    inflation = math.log2(size / (np.median(np.abs(x)) or size))  # A huge cell must not hide the short moves.
    for distance in size * 2.0 ** np.arange(16, -30 - max(inflation, 0), -1):
        points = probed[:, None] + distance * directions
        with np.errstate(all="ignore"):
            excess = task.values(points) - values - distance * tangents
            pays = excess > task.cost(distance) / 4 + 1e-12 * (np.abs(values) + distance * np.abs(tangents))
        if (pays & (points >= 0).all(-1) if task.nonnegative else pays).any():
            return 2 * float(distance)
    return 0.0


def best_on_line(task: MartingaleTask, x: Array, direction: Array, distances: Array, zooms: int = 7) -> Kernels:
    """The best pair among `distances` (n, g; positive and rising) on either side of x, refined by zooming in."""
    sides = np.stack([-direction, direction], 1)
    grid = np.broadcast_to(distances[:, None], (len(x), 2, distances.shape[1]))
    if task.nonnegative:
        room = np.divide(x[:, None], -sides, out=np.full(sides.shape, np.inf), where=sides < 0).min(-1, keepdims=True)
        grid = np.minimum(grid, room.min(1, keepdims=True) if task.kernel == "coin_flip" else room)
    for _ in range(zooms + 1):
        gains = _gains(task, x, sides, grid)
        index = np.stack([gains.sum(1).argmax(1)] * 2, 1) if task.kernel == "coin_flip" else _best_chord(grid, gains)
        around = np.take_along_axis(grid, np.clip(index[..., None] + [-1, 0, 1], 0, grid.shape[-1] - 1), -1)
        grid = around @ (np.array([[3, 2, 1, 0, 0, 0, 0], [0, 1, 2, 3, 2, 1, 0], [0, 0, 0, 0, 1, 2, 3]]) / 3)
    return Kernels.between(around[:, 0, 1], around[:, 1, 1], direction)


def kernels_by_search(task: MartingaleTask, x: Array) -> Envelope:
    """For one asset. Even steps find features far out, and geometric ones those close by."""
    radius = reach(task, x, np.ones((1, 1)))
    if task.structure.lipschitz is not None:
        radius = min(radius or math.inf, _longest_paying(task, task.structure.lipschitz))
    distances = radius * np.r_[np.geomspace(1e-5, 1 / 32, 48, endpoint=False), np.linspace(1 / 32, 1, 208)]
    parts = (x[rows] for rows in chunks(len(x), 8 * len(distances)))
    found = [best_on_line(task, part, np.ones_like(part), np.tile(distances, (len(part), 1))) for part in parts]
    return Envelope(Kernels(*map(np.concatenate, zip(*found, strict=True))))


def _longest_paying(task: MartingaleTask, lipschitz: float) -> float:
    """Past this length the cost rises faster than the payoff can, less a hedge of at most the Lipschitz constant."""
    return float(best_length(np.array(2 * lipschitz), task.multiplier, task.order))


def grid_ceilings(task: MartingaleTask, x: Array, hedge: Array, lipschitz: float) -> Array:
    """For one asset, the most that any kernel gains against the hedges (n, 1), by a grid with a Lipschitz margin."""
    radius = _longest_paying(task, lipschitz)
    sides = np.broadcast_to([[-1.0], [1.0]], (len(x), 2, 1))
    distances = np.linspace(0, radius, GRID_CELLS + 1)
    grid = np.tile(distances, (len(x), 2, 1))
    if task.nonnegative:
        grid[:, : 2 if task.kernel == "coin_flip" else 1] = np.minimum(distances, x)[:, None]
    hedged = _gains(task, x, sides, grid) - hedge[:, None] * sides * grid
    # In a cell, the payoff is at most L * width / 2 above its chord, and the cost's sag is bounded by its end slopes.
    sag = np.diff(task.cost_slope(distances[:, None])[:, 0]).max() / 4
    peak = hedged.mean(1).max(1) if task.kernel == "coin_flip" else hedged.max((1, 2))
    return peak + (lipschitz / 2 + sag) * radius / GRID_CELLS


def _gains(task: MartingaleTask, x: Array, sides: Array, grid: Array) -> Array:
    points = x[:, None, None] + grid[..., None] * sides[:, :, None]
    values = task.values(points.clip(0) if task.nonnegative else points)
    require_finite(values, points)
    return values - task.values(x)[:, None, None] - task.cost(grid)


def _best_chord(grid: Array, gains: Array) -> np.ndarray:
    """The indices of the chord that is highest at zero: each end in turn pivots about the other."""
    rows = np.arange(len(grid))
    index = gains.argmax(2)
    for _ in range(30):
        before = index.copy()
        for fixed, free in ((0, 1), (1, 0)):
            pivot = (rows, fixed, index[:, fixed])
            span = np.maximum(grid[:, free] + grid[pivot][:, None], 1e-150)
            index[:, free] = ((gains[:, free] - gains[pivot][:, None]) / span).argmax(1)
        if np.array_equal(before, index):
            break
    return index


def implied_hedges(task: MartingaleTask, x: Array, kernels: Kernels) -> tuple[Array, Array]:
    """The mean slope of the gain at the kernel's points; and that slope tilted to pass through the two likeliest.

    At the best kernel the first is the best hedge if the payoff is smooth at those points, and the second if it is not.
    """
    moves, chances = kernels.trimmed()
    mean = np.einsum("nk,nkd->nd", chances, task.slopes(x[:, None] + moves) - task.cost_slope(moves))
    if chances.shape[1] < 2:
        return mean, mean
    pair = np.where(chances[:, :2, None] > 0, moves[:, :2], moves[:, :1])
    gains = task.values(x[:, None] + pair) - task.cost(length(pair))
    across = pair[:, 1] - pair[:, 0]
    misfit = gains[:, 1] - gains[:, 0] - (mean * across).sum(1)
    span = length(across) ** 2
    return mean, mean + across * np.divide(misfit, span, out=np.zeros_like(span), where=span > 0)[:, None]
