"""The law that gives sign * payoff its highest mean, and the hedge that shows it to be the highest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss
from rrisk.functions.checked import is_random
from rrisk.problems.quotes.certificate import Hedge
from rrisk.problems.quotes.exact.candidates import candidates, require_size
from rrisk.problems.quotes.market import FAR, TOLERANCE, Market, Optimum, comonotone

MOST_ROUNDS = 300
DIRECT_COLUMNS = 5000
FAR_MASS = 1e-13
NOISY_CALLS = 16  # of a random payoff, averaged so that the search follows less of its noise
TIE_FEE = 1e-8  # of the forward
LARGEST_VALUE = 1e9  # times the payoff's usual size; the program cannot tell larger values apart


@dataclass(frozen=True)
class Extreme:
    """`escapes` says that a point of negligible weight stands in for a limit. A `proven` hedge holds at all prices."""

    points: Array
    weights: Array
    escapes: bool
    hedge: Hedge
    proven: bool
    unit: float  # the payoff's usual size, against which rounding is judged


def extreme(payoff: Loss, sign: int, market: Market) -> Extreme | float:
    """The extreme law with its hedge; or the supremum itself, if it is infinite."""
    pieces = payoff.pieces(len(market.books))
    if sign > 0 and pieces is not None and len(market.books) > 1:
        return _split_by_piece(payoff, market, *pieces)
    return _among_candidates(payoff, sign, market)


def _split_by_piece(payoff: Loss, market: Market, slopes: Array, intercepts: Array) -> Extreme:
    """For a maximum of affine pieces, split the law by which piece pays. Within a part only the marginals matter, so
    the program grows with the number of assets, and not with the number of their joint prices."""
    books = market.books
    count = len(intercepts)
    require_size(10 * count * sum(book.size for book in books) / len(books), len(books))
    rays = np.diag(market.forwards)
    ray_slopes = slopes.max(0) * market.forwards
    at_knots = sparse.block_diag([book.of_points(book.knots) for book in books])
    totals = sparse.block_diag([np.ones((1, len(book.knots))) for book in books] * count)
    values = np.concatenate([slope * book.knots for row in slopes for slope, book in zip(row, books, strict=True)])
    # The weights: each part's masses at each asset's knots, the rays, and the parts' probabilities.
    unused = sparse.csr_array((at_knots.shape[0], count))
    columns = sparse.hstack([*[at_knots] * count, market.columns(rays[:0], rays), unused])
    parts = sparse.kron(sparse.eye_array(count), np.ones((len(books), 1)))
    ties = sparse.hstack([totals, sparse.csr_array((totals.shape[0], len(books))), -parts])
    unit = float(np.abs(slopes * market.forwards).max()) or 1.0
    found = market.maximise(np.r_[values, ray_slopes, intercepts] / unit, columns, ties)

    knots = [book.knots for book in books]
    masses = found.weights[: len(values)].reshape(count, -1)
    escaped = found.weights[len(values) : -count]
    laws = [comonotone(knots, np.split(row, np.cumsum([len(own) for own in knots])[:-1])) for row in masses]
    points, weights = map(np.concatenate, zip(*laws, strict=True))
    hedge = Hedge.of(market, found, unit).steep_enough(rays, ray_slopes)
    # Each piece less the hedge is a sum over the assets, so it peaks where each term does.
    peaks = np.stack([own[(slopes[:, [i]] * own - hedge.leg(i, own)).argmax(1)] for i, own in enumerate(knots)], 1)
    law = _with_escapes(payoff, 1, market, points, weights, rays * escaped[:, None], ray_slopes * escaped, FAR_MASS)
    return Extreme(*law, hedge.covering(peaks, payoff.values(peaks)), proven=True, unit=unit)


def _among_candidates(payoff: Loss, sign: int, market: Market) -> Extreme | float:
    offered = candidates(payoff, sign, market)
    start = _any_law(market)
    points = np.concatenate([start, offered.points])
    rays = offered.rays
    calls = NOISY_CALLS if is_random(payoff) else 1
    values = sign * np.r_[sum(payoff.values(points) for _ in range(calls)) / calls, offered.slopes]
    if np.isnan(values).any():
        raise InputError(
            f"The payoff is not a number at {points[np.isnan(values[: len(points)])][0]}. Define it for all prices of "
            "zero and above."
        )
    reach = np.r_[(points / market.forwards).max(1).clip(FAR) / FAR, np.ones(len(rays))]
    columns = market.columns(points, rays) @ sparse.diags_array(1 / reach)
    cells = [book.cells(prices) for book, prices in zip(market.books, points.T, strict=True)]
    active = np.r_[: len(start) if len(points) > DIRECT_COLUMNS else len(points), len(points) : len(values)]
    if (infinite := values == np.inf).any():
        reached, chosen = _generate(market, infinite.astype(float), columns, cells, active)
        if reached.weights @ infinite[chosen] > 10 * TOLERANCE:
            return np.inf
        values[infinite] = -np.inf  # The quotes leave no mass for them.
    unit = _usual_size(values[: len(points)], points, market, len(start)) or _largest(offered.slopes)
    while True:
        scaled = (values / reach / unit).clip(-LARGEST_VALUE, LARGEST_VALUE)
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
        payoff, sign, market, points[active[on_points]], weights, carried, gains, FAR_MASS / reach.max()
    )

    def covering(optimum: Optimum) -> Hedge:
        steep = Hedge.of(market, optimum, unit).steep_enough(rays, values[len(points) :])
        return steep.covering(points, values[: len(points)])

    hedge = covering(found)
    if len(active) == len(values):
        # Real chains have spreads that cost nothing. A tiny fee keeps them out of the hedge unless they are needed.
        lean = covering(market.maximise(scaled, columns, fee=TIE_FEE))
        hedge = lean if lean.cost() <= hedge.cost() + 1e-12 * unit else hedge
    return Extreme(*law, hedge, offered.complete, unit)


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


def _largest(slopes: Array) -> float:
    return float(np.abs(slopes[np.isfinite(slopes)]).max(initial=0.0)) or 1.0


def _any_law(market: Market) -> Array:
    """Points that, with the rays along the axes, can meet the quotes."""
    sizes = [book.size for book in market.books]
    weights = market.maximise(np.zeros(sum(sizes)), sparse.eye_array(sum(sizes))).weights
    masses = [own[:-1] for own in np.split(weights, np.cumsum(sizes)[:-1])]
    return comonotone([book.knots for book in market.books], masses)[0]


def _generate(
    market: Market, values: Array, columns: sparse.sparray, cells: list[np.ndarray], active: np.ndarray
) -> tuple[Optimum, np.ndarray]:
    """Column generation: between each two strikes, bring in the point where the hedge falls furthest short."""
    for round_number in range(MOST_ROUNDS + 1):
        found = market.maximise(values[active], columns[:, active])
        shortfall = values - found.multipliers @ columns
        shortfall[active] = 0.0
        short = np.flatnonzero(shortfall > 10 * TOLERANCE)
        if not len(short) or round_number == MOST_ROUNDS:
            break
        short = short[np.argsort(-shortfall[short], kind="stable")]
        active = np.unique(
            np.concatenate([active, *(short[np.unique(own[short], return_index=True)[1]] for own in cells)])
        )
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
