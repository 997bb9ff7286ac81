"""The law that gives sign x payoff its highest mean, and the hedge that shows it to be the highest.

It is a linear program over laws, whose dual is the hedge. The law may put its mass on finitely many points, and let
part of the mean escape along rays. The payoff's structure says which:

- Piecewise linear in one asset: zero, the strikes and the kinks.
- A maximum of affine pieces: for the upper bound each asset's strikes, piece by piece; for the lower one the corners
  that strikes and kinks cut out, by column generation.
- Convex and bounded: for the upper bound, the grid of strikes.
- Any other: a fine grid. The law is still admissible, but the hedge is only an estimate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from rrisk.core.checks import Array, require_memory
from rrisk.core.deadline import out_of_time, progress
from rrisk.core.errors import InputError
from rrisk.distributions.couplings import north_west_corner
from rrisk.functions.base import Loss
from rrisk.functions.checked import is_random
from rrisk.functions.structure import structure_of
from rrisk.optimise.highs import OutOfTimeError
from rrisk.problems.quotes.certificate import Hedge
from rrisk.problems.quotes.market import FAR, TOLERANCE, Market, Optimum


@dataclass(frozen=True)
class QuoteSettings:
    numbers: int = 12_000_000  # The most points times assets, which take about 1.5 GB.
    grid_points: int = 2**17  # For a payoff known only by its values.
    direct_columns: int = 5000  # With more points than this, column generation is quicker than one program.
    rounds: int = 300  # Of column generation, which seldom needs a tenth of them.
    far_mass: float = 1e-13  # Stands in for a vanishing mass, and is below the program's tolerance.
    noisy_calls: int = 16  # Of a random payoff, averaged so that the search follows less of its noise.
    tie_fee: float = 1e-8  # Of the forward, on each option traded: it decides only among equal hedges.
    largest_value: float = 1e9  # Times the payoff's usual size. The program cannot tell larger values apart.


LIMITS = QuoteSettings()


@dataclass(frozen=True)
class ExtremePrice:
    """`escapes` says that a point of negligible weight stands in for a limit. A `proven` hedge holds at all prices."""

    points: Array
    weights: Array
    escapes: bool
    hedge: Hedge
    proven: bool
    unit: float  # the payoff's usual size, against which rounding is judged


def extreme(payoff: Loss, sign: int, market: Market) -> ExtremePrice | float:
    """The extreme law with its hedge; or the supremum itself, if it is infinite."""
    pieces = structure_of(payoff, len(market.books)).pieces
    if sign > 0 and pieces is not None and len(market.books) > 1:
        return _split_by_piece(payoff, market, *pieces)
    return _among_candidates(payoff, sign, market)


def _split_by_piece(payoff: Loss, market: Market, slopes: Array, intercepts: Array) -> ExtremePrice:
    """For a maximum of affine pieces, split the law by which piece pays. Within a part only the marginals matter, so
    the program grows with the number of assets, and not with the number of their joint prices."""
    knots = [book.knots for book in market.books]
    _require_size(10 * len(slopes) * np.mean([book.size for book in market.books]), len(knots))
    rays = np.diag(market.forwards)
    ray_slopes = slopes.max(0) * market.forwards
    unit = float(np.abs(slopes * market.forwards).max()) or 1.0
    try:
        found, masses, escaped = _best_split(market, slopes / unit, intercepts / unit, may_stop=True)
    except OutOfTimeError:  # One piece is quick, and its law and hedge still give bounds.
        found, masses, escaped = _best_split(market, slopes[:1] / unit, intercepts[:1] / unit, may_stop=False)
    laws = [_comonotone(knots, np.split(row, np.cumsum([len(own) for own in knots])[:-1])) for row in masses]
    points, weights = map(np.concatenate, zip(*laws, strict=True))
    hedge = Hedge.of(market, found, unit).steep_enough(rays, ray_slopes)
    # Each piece less the hedge is a sum over the assets, so it peaks where each term does.
    peaks = np.stack([own[(slopes[:, [i]] * own - hedge.leg(i, own)).argmax(1)] for i, own in enumerate(knots)], 1)
    law = _with_escapes(
        payoff, 1, market, points, weights, rays * escaped[:, None], ray_slopes * escaped, LIMITS.far_mass
    )
    return ExtremePrice(*law, hedge.covering(peaks, payoff.values(peaks)), proven=True, unit=unit)


def _best_split(market: Market, slopes: Array, intercepts: Array, may_stop: bool) -> tuple[Optimum, Array, Array]:
    """The optimum, with a row of each part's masses at each asset's knots, and the means that escape."""
    books = market.books
    count = len(intercepts)
    rays = np.diag(market.forwards)
    at_knots = sparse.block_diag([book.of_points(book.knots) for book in books])
    totals = sparse.block_diag([np.ones((1, len(book.knots))) for book in books] * count)
    values = np.concatenate([slope * book.knots for row in slopes for slope, book in zip(row, books, strict=True)])
    # The weights: the masses, the rays, and the parts' probabilities.
    unused = sparse.csr_array((at_knots.shape[0], count))
    columns = sparse.hstack([*[at_knots] * count, market.columns(rays[:0], rays), unused])
    parts = sparse.kron(sparse.eye_array(count), np.ones((len(books), 1)))
    ties = sparse.hstack([totals, sparse.csr_array((totals.shape[0], len(books))), -parts])
    values = np.r_[values, slopes.max(0) * market.forwards, intercepts]
    found = market.maximise(values, columns, ties, may_stop=may_stop)
    masses, escaped = np.split(found.weights[:-count], [totals.shape[1]])
    return found, masses.reshape(count, -1), escaped


def _among_candidates(payoff: Loss, sign: int, market: Market) -> ExtremePrice | float:
    offered = _candidates(payoff, sign, market)
    start = _any_law(market)
    points = np.concatenate([start, offered.points])
    rays = offered.rays
    calls = LIMITS.noisy_calls if is_random(payoff) else 1
    values = sign * np.r_[sum(payoff.values(points) for _ in range(calls)) / calls, offered.slopes]
    if np.isnan(values).any():
        raise InputError(
            f"The payoff is not a number at {points[np.isnan(values[: len(points)])][0]}. Define it for all prices of "
            "zero and above."
        )
    reach = np.r_[(points / market.forwards).max(1).clip(FAR) / FAR, np.ones(len(rays))]
    columns = market.columns(points, rays) @ sparse.diags_array(1 / reach)
    cells = [book.cells(prices) for book, prices in zip(market.books, points.T, strict=True)]
    active = np.r_[
        : len(start) if len(points) > LIMITS.direct_columns or out_of_time() else len(points), len(points) : len(values)
    ]
    if (infinite := values == np.inf).any():
        reached, chosen = _generate(market, infinite.astype(float), columns, cells, active)
        if reached.weights @ infinite[chosen] > 10 * TOLERANCE:
            return np.inf
        values[infinite] = -np.inf  # The quotes leave no mass for them.
    unit = _usual_size(values[: len(points)], points, market, len(start))
    unit = unit or float(np.abs(offered.slopes[np.isfinite(offered.slopes)]).max(initial=0.0)) or 1.0
    while True:
        scaled = (values / reach / unit).clip(-LIMITS.largest_value, LIMITS.largest_value)
        found, active = _generate(market, scaled, columns, cells, active)
        size = found.weights @ np.abs(np.nan_to_num(values / reach, neginf=0))[active]
        if size <= 1e3 * unit:
            break
        unit = size  # The law rests on values that dwarf the usual ones.

    if found.weights[values[active] == -np.inf].sum() > 10 * TOLERANCE:
        return -np.inf
    on_points = active < len(points)
    escaped = np.where(np.isfinite(values[len(points) :]), found.weights[~on_points], 0.0)
    gains = np.where(escaped > 0, values[len(points) :], 0.0) * escaped
    weights = (found.weights / reach[active])[on_points]
    carried = rays * escaped[:, None]
    law = _with_escapes(
        payoff, sign, market, points[active[on_points]], weights, carried, gains, LIMITS.far_mass / reach.max()
    )

    def covering(optimum: Optimum) -> Hedge:
        steep = Hedge.of(market, optimum, unit).steep_enough(rays, values[len(points) :])
        return steep.covering(points, values[: len(points)])

    hedge = covering(found)
    if len(active) == len(values) and not out_of_time():
        # Real chains have spreads that cost nothing. A tiny fee keeps them out of the hedge unless they are needed.
        lean = covering(market.maximise(scaled, columns, fee=LIMITS.tie_fee))
        hedge = lean if lean.cost() <= hedge.cost() + 1e-12 * unit else hedge
    return ExtremePrice(*law, hedge, offered.complete, unit)


def _usual_size(values: Array, points: Array, market: Market, start: int) -> float:
    """A small size that the payoff has near the forwards or at the first `start` points, which no outlier moves.

    If it is zero there: what a law could make of it further out.
    """
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    moneyness = points / market.forwards
    nearby = (np.abs(moneyness - 1) <= 0.5).all(1) | (np.arange(len(points)) < start)
    if (usual := sizes[nearby & (sizes > 0)]).size:
        return float(np.quantile(usual, 0.25, method="lower"))
    return float((sizes / moneyness.max(1).clip(1)).max())


def _any_law(market: Market) -> Array:
    """Points that, with the rays along the axes, can meet the quotes."""
    sizes = [book.size for book in market.books]
    weights = market.maximise(np.zeros(sum(sizes)), sparse.eye_array(sum(sizes))).weights
    masses = [own[:-1] for own in np.split(weights, np.cumsum(sizes)[:-1])]
    return _comonotone([book.knots for book in market.books], masses)[0]


def _comonotone(prices: Sequence[Array], masses: Sequence[Array]) -> tuple[Array, Array]:
    """The points and weights of the law that has these marginals, of equal total, and moves them together."""
    weights, *places = north_west_corner(*masses)
    return np.stack([own[place] for own, place in zip(prices, places, strict=True)], 1), weights


def _generate(
    market: Market, values: Array, columns: sparse.sparray, cells: list[np.ndarray], active: np.ndarray
) -> tuple[Optimum, np.ndarray]:
    """Column generation: between each two strikes, bring in the point where the hedge falls furthest short."""
    found = market.maximise(values[active], columns[:, active])
    for _ in range(LIMITS.rounds):
        shortfall = values - found.multipliers @ columns
        shortfall[active] = 0.0
        short = np.flatnonzero(shortfall > 10 * TOLERANCE)
        if not len(short) or out_of_time():
            break
        short = short[np.argsort(-shortfall[short], kind="stable")]
        progress(f"the hedge falls short at {len(short):,} of {len(values):,} joint prices")
        entering = [short[np.unique(own[short], return_index=True)[1]] for own in cells]
        active = np.unique(np.concatenate([active, *entering]))
        found = market.maximise(values[active], columns[:, active])
    return found, active


def _with_escapes(
    payoff: Loss,
    sign: int,
    market: Market,
    points: Array,
    weights: Array,
    carried: Array,
    gains: Array,
    far_mass: float,
) -> tuple[Array, Array, bool]:
    """A true law, from one in which the means `carried` go off to infinity and earn `gains` there.

    A point beyond the last strikes can carry such a mean instead. Where that earns less, a tiny mass goes far out.
    """
    counts = weights * (points / market.forwards).max(1).clip(1) > 1e-15
    points = points[counts]
    weights = weights[counts]
    escapes = False
    last = np.array([book.knots[-1] for book in market.books])
    for mean, gain in zip(carried, gains, strict=True):
        if (mean / market.forwards).max() < 1e-15:
            continue
        hosts = np.flatnonzero(((points >= last) | (mean == 0)).all(1))
        moved = points[hosts] + mean / weights[hosts, None]
        earned = sign * weights[hosts] * (payoff.values(moved) - payoff.values(points[hosts])) if len(hosts) else hosts
        if len(hosts) and earned.max() >= gain - 1e-12 * abs(gain):
            points[hosts[earned.argmax()]] = moved[earned.argmax()]
        else:
            points = np.r_[points, [market.forwards + mean / far_mass]]
            weights = np.r_[weights, far_mass]
            escapes = True
    points, inverse = np.unique(points, axis=0, return_inverse=True)
    return points, np.bincount(inverse.ravel(), weights).astype(float), escapes


@dataclass(frozen=True)
class Candidates:
    """`slopes` is the payoff's growth along each ray. They are `complete` if a static hedge that is above the payoff
    at the points, and grows at least as fast along the rays, is above it everywhere."""

    points: Array
    rays: Array
    slopes: Array
    complete: bool


def _candidates(payoff: Loss, sign: int, market: Market) -> Candidates:
    knots = [book.knots for book in market.books]
    axes = np.diag(market.forwards)
    structure = structure_of(payoff, len(knots))
    if len(knots) == 1 and (profile := structure.profile) is not None and profile.direction[0]:
        scale = profile.direction[0]
        kinks = profile.knots / scale
        # A jump's higher side may be open, and is then reached in the limit.
        jumps = kinks[:0] if profile.continuous else kinks
        points = np.unique(np.r_[knots[0], kinks, jumps * (1 - 1e-14), jumps + 1e-14 * np.maximum(jumps, axes[0])])
        return Candidates(points[points >= 0, None], axes, axes[0] * scale * profile.slopes[-int(scale > 0)], True)
    if (pieces := structure.pieces) is not None:
        _require_size(sum(math.prod(map(len, _fixed(knots, free))) for _, free in _kinks(pieces[0])), len(knots))
        rays = _corners(pieces[0], 0 * pieces[1], [np.array([0, forward]) for forward in market.forwards])
        rays = rays[rays.any(1)]
        rays = np.unique(rays / (rays / market.forwards).max(1, keepdims=True), axis=0)
        return Candidates(_corners(*pieces, knots), rays, (rays @ pieces[0].T).max(1), True)
    _require_size(math.prod(map(len, knots)), len(knots))
    if sign > 0 and structure.convex_in_prices and structure.growth == 0:
        # Less the hedge it is convex on each box between strikes, and being bounded it never rises along a ray.
        return Candidates(_product(knots), axes, np.zeros(len(axes)), True)
    return _grid(payoff, market)


def _require_size(points: float, assets: int) -> None:
    if points * assets > LIMITS.numbers:
        raise InputError(
            f"This bound on {assets} assets needs more than the limit of {LIMITS.numbers // assets:,} joint prices. "
            "Use fewer strikes or assets. The upper bound (side=worst) of a basket call, max call or min put needs few."
        )
    require_memory(120.0 * points * assets, f"Searching {points:,.0f} joint prices", "Use fewer strikes or assets.")


def _kinks(slopes: Array) -> Iterator[tuple[list[int], list[int]]]:
    """Each set of pieces that can tie, with the coordinates that their tie determines."""
    count, assets = slopes.shape
    _require_size(2.0**assets, assets)
    yield [0], []
    for size in range(1, min(count - 1, assets) + 1):
        _require_size(100 * math.comb(count, size + 1) * math.comb(assets, size), assets)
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
    steps = max(round(LIMITS.grid_points ** (1 / assets)), 4)
    axes = []
    for book in market.books:
        low = min(book.knots[1], book.forward)
        high = max(book.knots[-1], book.forward)
        tails = np.r_[np.geomspace(1e-4 * low, low, steps // 8), np.geomspace(high, 100 * high, steps // 8)]
        axes.append(np.unique(np.r_[book.knots, np.linspace(low / 2, 1.25 * high, steps - len(tails)), tails]))
    _require_size(math.prod(map(len, axes)), assets)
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
