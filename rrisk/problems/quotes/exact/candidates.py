"""Where an extreme law may put its mass: finitely many points, and rays along which part of the mean may escape."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss
from rrisk.functions.checked import is_random
from rrisk.problems.quotes.market import Market

MOST_NUMBERS = 12_000_000  # points times assets
GRID_POINTS = 2**17


@dataclass(frozen=True)
class Candidates:
    """`slopes` is the payoff's growth along each ray. They are `complete` if a static hedge that is above the payoff
    at the points, and grows at least as fast along the rays, is above it everywhere."""

    points: Array
    rays: Array
    slopes: Array
    complete: bool


def candidates(payoff: Loss, sign: int, market: Market) -> Candidates:
    knots = [book.knots for book in market.books]
    axes = np.diag(market.forwards)
    if len(knots) == 1 and (profile := payoff.profile(1)) is not None and profile.direction[0]:
        scale = profile.direction[0]
        kinks = profile.knots / scale
        # A jump's higher side may be open, and is then reached in the limit.
        jumps = kinks[:0] if profile.continuous else kinks
        points = np.unique(np.r_[knots[0], kinks, jumps * (1 - 1e-14), jumps + 1e-14 * np.maximum(jumps, axes[0])])
        return Candidates(points[points >= 0, None], axes, axes[0] * scale * profile.slopes[-int(scale > 0)], True)
    if (pieces := payoff.pieces(len(knots))) is not None:
        require_size(sum(math.prod(map(len, _fixed(knots, free))) for _, free in _kinks(pieces[0])), len(knots))
        rays = _corners(pieces[0], 0 * pieces[1], [np.array([0, forward]) for forward in market.forwards])
        rays = rays[rays.any(1)]
        rays = np.unique(rays / (rays / market.forwards).max(1, keepdims=True), axis=0)
        return Candidates(_corners(*pieces, knots), rays, (rays @ pieces[0].T).max(1), True)
    require_size(math.prod(map(len, knots)), len(knots))
    if sign > 0 and payoff.convex_in_prices and payoff.growth == 0:
        # Less the hedge it is convex on each box between strikes, and being bounded it never rises along a ray.
        return Candidates(_product(knots), axes, np.zeros(len(axes)), True)
    return _grid(payoff, market)


def require_size(points: float, assets: int) -> None:
    if points * assets > MOST_NUMBERS:
        raise InputError(
            f"This bound on {assets} assets needs more than the limit of {MOST_NUMBERS // assets:,} joint prices. Use "
            "fewer strikes or assets. The upper bound (side=worst) of a basket call, max call or min put needs few."
        )
    require_memory(120.0 * points * assets, f"Searching {points:,.0f} joint prices", "Use fewer strikes or assets.")


def _kinks(slopes: Array) -> Iterator[tuple[list[int], list[int]]]:
    """Each set of pieces that can tie, with the coordinates that their tie determines."""
    count, assets = slopes.shape
    require_size(2.0**assets, assets)
    yield [0], []
    for size in range(1, min(count - 1, assets) + 1):
        require_size(100 * math.comb(count, size + 1) * math.comb(assets, size), assets)
        for tied in map(list, combinations(range(count), size + 1)):
            for free in map(list, combinations(range(assets), size)):
                if np.linalg.matrix_rank((slopes[tied[1:]] - slopes[tied[0]])[:, free]) == size:
                    yield tied, free


def _corners(slopes: Array, intercepts: Array, knots: Sequence[Array]) -> Array:
    """The corners of the cells into which the strikes and the payoff's kinks cut the non-negative prices."""
    found = []
    for tied, free in _kinks(slopes):
        points = _product(_fixed(knots, free))
        if free:
            apart = slopes[tied[1:]] - slopes[tied[0]]
            gaps = intercepts[tied[0]] - intercepts[tied[1:]]
            points[:, free] = np.linalg.solve(apart[:, free], (gaps - points @ apart.T).T).T
        found.append(points[(points >= -1e-13 * np.abs(points).max(1, keepdims=True)).all(1)].clip(0))
    return np.concatenate(found)


def _fixed(knots: Sequence[Array], free: list[int]) -> list[Array]:
    return [np.zeros(1) if index in free else own for index, own in enumerate(knots)]


def _product(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _grid(payoff: Loss, market: Market) -> Candidates:
    """For a payoff known only by its values: even steps among the strikes, and geometric ones towards 0 and far out."""
    assets = len(market.books)
    steps = max(round(GRID_POINTS ** (1 / assets)), 4)
    axes = []
    for book in market.books:
        low = min(book.knots[1], book.forward)
        high = max(book.knots[-1], book.forward)
        tails = np.r_[np.geomspace(1e-4 * low, low, steps // 8), np.geomspace(high, 100 * high, steps // 8)]
        axes.append(np.unique(np.r_[book.knots, np.linspace(low / 2, 1.25 * high, steps - len(tails)), tails]))
    require_size(math.prod(map(len, axes)), assets)
    rays = _product([np.linspace(0, 1, 9 if assets < 4 else 2)] * assets)
    rays = rays[rays.max(1) == 1] * market.forwards
    with np.errstate(invalid="ignore"):
        near, far = (
            (payoff.values(market.forwards + 2 * length * rays) - payoff.values(market.forwards + length * rays))
            / length
            for length in (2.0**30, 2.0**60)
        )
    typical = np.abs(np.nan_to_num(payoff.values(market.forwards * np.array([[0.5], [1], [2]])), posinf=0, neginf=0))
    leeway = 10 if is_random(payoff) else 1.01
    steepens = ~(np.abs(far) <= leeway * np.abs(near) + 1e-9 * (typical.max() or 1.0))
    rises = payoff.values(market.forwards + 2.0**60 * rays) > 0
    return Candidates(_product(axes), rays, np.where(steepens, np.where(rises, np.inf, -np.inf), far), False)
