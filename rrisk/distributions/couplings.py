"""Explicit couplings of samples. The mean cost of any coupling is at least their transport distance.

On the line, the north-west corner rule on the sorted laws is optimal. In more dimensions, small samples get the optimal
coupling from a linear programme, and large ones a good one from a grid and from swaps between neighbours.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rrisk.core.checks import Array

CostOf = Callable[[Array], Array]

_MOST_ASSIGNED = 1000  # Equally likely scenarios on each side, for the exact assignment.
_MOST_CELLS = 40_000  # Pairs of scenarios, for the exact linear programme.
_NUMBERS_IN_A_SWEEP = 50_000  # A larger sample gets fewer sweeps, so that the time stays the same.
_MOST_SWEEPS = 1000
_PIECES = 8  # Into which the average scenario is cut, so that unequal masses can trade places.
_MOST_PIECES = 100_000
_SLIVER = 1e-15


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points (n, d) in the cost's coordinates, and their probabilities."""

    points: Array
    weights: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.ascontiguousarray(self.points))  # Whole rows are fetched.

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True, eq=False)
class Coupling:
    """Row r moves `masses[r]` from the point `sources[r]` to `targets[r]`. It is `optimal` if none costs less."""

    sources: np.ndarray
    targets: np.ndarray
    masses: Array
    optimal: bool = False

    def cost(self, first: Cloud, second: Cloud, cost_of: CostOf) -> float:
        return float(self.masses @ cost_of(second.points.take(self.targets, 0) - first.points.take(self.sources, 0)))


def north_west_corner(*queues: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lay queues of masses side by side, and cut wherever a mass ends. For sorted laws this is the optimal coupling.

    Returns the mass of each piece, and then its place in each queue. It stops with the lightest queue. Integer masses
    are matched exactly; among floats, cuts that differ only by rounding are one.

    >>> [each.tolist() for each in north_west_corner(np.array([5, 0, 5]), np.array([3, 7]))]
    [[3, 2, 5], [0, 0, 2], [0, 1, 1]]
    """
    is_exact = all(queue.dtype.kind == "i" for queue in queues)
    ends = [np.cumsum(queue) if is_exact else np.cumsum(queue, dtype=np.longdouble).astype(float) for queue in queues]
    total = min(end[-1] if len(end) else 0 for end in ends)
    cuts = np.sort(np.concatenate(ends), kind="stable").clip(max=total)
    sliver = 0 if is_exact else _SLIVER * total
    cuts = cuts[(np.diff(cuts, append=2 * total) > sliver) & (cuts > sliver)]
    masses = np.diff(cuts, prepend=0)
    within = cuts if is_exact else cuts - masses / 2
    return masses, *(np.searchsorted(end, within) for end in ends)


def in_step(weights: Sequence[Array], orders: Sequence[np.ndarray]) -> tuple[Array, np.ndarray]:
    """Couple laws that each run in their own order: the mass of each piece, and its rows, as (pieces, laws)."""
    if all(len(each) == len(weights[0]) and each.min() == each.max() for each in weights):
        return weights[0], np.array(orders).T
    masses, *places = north_west_corner(*(each[order] for each, order in zip(weights, orders, strict=True)))
    return masses, np.array([order[place] for order, place in zip(orders, places, strict=True)]).T


def dealt_anew(first: Array, second: Array, rng: np.random.Generator) -> list[tuple[np.ndarray, Array]]:
    """Two samples of one law, from the weights of any two: their rows are pooled, and dealt out again at random.

    Returns for each its rows in the pool, and their weights.
    """
    masses = [weights * len(weights) if np.ptp(weights) else np.ones(len(weights)) for weights in (first, second)]
    pool = np.concatenate(masses)
    hands = np.split(rng.permutation(len(pool)), [len(first)])
    return [(rows, pool[rows] / pool[rows].sum()) for rows in hands]


def closest_coupling(
    first: Cloud, second: Cloud, cost_of: CostOf, rng: np.random.Generator, start: Coupling | None = None
) -> Coupling:
    """The cheapest coupling of small samples, and a good one of larger ones, in about a second."""
    return _optimal_coupling(first, second, cost_of) or good_coupling(first, second, cost_of, rng, _MOST_SWEEPS, start)


def _optimal_coupling(first: Cloud, second: Cloud, cost_of: CostOf) -> Coupling | None:
    """The cheapest coupling, or None if the samples are too large for it."""
    assignment = _equally_likely(first, second) and len(first) <= _MOST_ASSIGNED
    if not assignment and len(first) * len(second) > _MOST_CELLS:
        return None
    from scipy import optimize, sparse

    costs = np.array([cost_of(second.points - point) for point in first.points])
    if assignment:
        sources, targets = optimize.linear_sum_assignment(costs)
        return Coupling(sources, targets, first.weights, optimal=True)
    sums = [sparse.kron(sparse.eye(len(first)), np.ones((1, len(second))))]
    sums.append(sparse.kron(np.ones((1, len(first))), sparse.eye(len(second))))
    totals = np.append(first.weights, second.weights)
    matrix = sparse.vstack(sums)
    unit = np.median(costs[costs > 0]) if costs.any() else 1.0  # Beside the largest cost, the others might vanish.
    solution = optimize.linprog(costs.ravel() / unit, A_eq=matrix, b_eq=totals * len(totals))
    if not solution.success:
        return None
    masses = solution.x.clip(0) / len(totals)
    if (np.abs(matrix @ masses - totals) > 1e-9 * totals).any():  # The solver's tolerance lost a light scenario.
        return None
    used = np.flatnonzero(masses)
    return Coupling(used // len(second), used % len(second), masses[used], optimal=True)


def good_coupling(
    first: Cloud, second: Cloud, cost_of: CostOf, rng: np.random.Generator, sweeps: int, start: Coupling | None = None
) -> Coupling:
    """A cheap coupling in O(n log n): points are matched in ever larger cells, and then neighbours trade targets.

    More `sweeps` of trading bring it closer to the cheapest. `start` is a coupling to begin from if it costs less.
    """
    coupling = _tree_coupling(first, second)
    if start is not None and start.cost(first, second, cost_of) <= coupling.cost(first, second, cost_of):
        coupling = start
    return traded(coupling, first, second, cost_of, rng, sweeps)


def traded(
    coupling: Coupling, first: Cloud, second: Cloud, cost_of: CostOf, rng: np.random.Generator, sweeps: int
) -> Coupling:
    """The coupling after pairs of equal mass have swapped their targets wherever that costs less."""
    equal, rest = _equal_pieces(coupling)
    count = len(equal.masses)
    sweeps = min(sweeps, sweeps * _NUMBERS_IN_A_SWEEP // max(count * first.points.shape[1], 1))
    if count < 2 or not sweeps:
        return coupling
    targets = equal.targets.copy()
    starts = first.points[equal.sources]
    ends = second.points[targets]
    costs = cost_of(ends - starts)
    for sweep in range(sweeps):
        if sweep % 8 == 0:
            share = rng.random()
            between = share * starts + (1 - share) * ends
            order = np.argsort(_grid_codes(between, rng))
        reach = int(min(count / 2, 32) ** rng.random()) if sweep % 8 else int((count / 2) ** rng.random())
        runs = np.roll(order, rng.integers(count))[: count - count % (2 * reach)].reshape(-1, 2, reach)
        one = runs[:, 0].ravel()
        other = runs[:, 1, rng.permutation(reach)].ravel()
        one_cost = cost_of(ends.take(other, 0) - starts.take(one, 0))
        other_cost = cost_of(ends.take(one, 0) - starts.take(other, 0))
        # Under an L1 cost many swaps are free, and taking them opens the way to others that gain.
        better = one_cost + other_cost <= (costs[one] + costs[other]) * (1 + 1e-14)
        here = np.append(one[better], other[better])
        there = np.append(other[better], one[better])
        targets[here] = targets[there]
        ends[here] = ends[there]
        costs[here] = np.append(one_cost[better], other_cost[better])
    return Coupling(
        np.append(equal.sources, rest.sources), np.append(targets, rest.targets), np.append(equal.masses, rest.masses)
    )


def _equally_likely(first: Cloud, second: Cloud) -> bool:
    return len(first) == len(second) and np.ptp(first.weights) == np.ptp(second.weights) == 0


def _equal_pieces(coupling: Coupling) -> tuple[Coupling, Coupling]:
    """The coupling as rows of one mass, and what is left over."""
    masses = coupling.masses
    unit = masses[0] if np.ptp(masses) == 0 else 1 / min(_PIECES * len(masses), max(_MOST_PIECES, len(masses)))
    counts = (masses / unit).astype(int)
    left = masses - counts * unit
    rows = np.repeat(np.arange(len(masses)), counts)
    equal = Coupling(coupling.sources[rows], coupling.targets[rows], np.full(len(rows), unit))
    return equal, Coupling(coupling.sources[left > 0], coupling.targets[left > 0], left[left > 0])


def _tree_coupling(first: Cloud, second: Cloud) -> Coupling:
    """Match what can be matched within the smallest cells of a grid, and hand the rest on to cells twice as large."""
    total = len(first) if _equally_likely(first, second) else 2**52
    units = np.append(_whole_units(first.weights, total), _whole_units(second.weights, total))
    codes = _grid_codes(np.concatenate([first.points, second.points]))
    rows = np.argsort(codes)
    codes = codes[rows]
    units = units[rows]
    matched_rows = []
    matched_units = []
    while len(rows):
        starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
        if len(rows) < _MOST_PIECES or len(starts) < 0.7 * len(rows):  # Or the level is not worth its time.
            taken = _matched_in_cells(units, rows < len(first), starts)
            matched_rows.append(rows[taken > 0])
            matched_units.append(taken[taken > 0])
            left = np.flatnonzero(units > taken)
            rows = rows[left]
            codes = codes[left]
            units = (units - taken)[left]
        codes >>= 1
    rows = np.concatenate(matched_rows)
    units = np.concatenate(matched_units)
    is_source = rows < len(first)
    shared, sources, targets = north_west_corner(units[is_source], units[~is_source])
    return Coupling(rows[is_source][sources], rows[~is_source][targets] - len(first), shared / total)


def _whole_units(weights: Array, total: int) -> np.ndarray:
    """Integers, so that what one side gives the other takes to the last digit."""
    units = np.round(weights * total).astype(np.int64)
    units[units.argmax()] += total - units.sum()
    return units


def _matched_in_cells(units: np.ndarray, is_source: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """How much of each point finds a partner in its cell. The cells begin at `starts`."""
    sizes = np.diff(starts, append=len(units))
    supply = units * is_source
    demand = units - supply
    matched = np.minimum(np.add.reduceat(supply, starts), np.add.reduceat(demand, starts))
    taken = np.zeros_like(units)
    for own in (supply, demand):
        before = np.cumsum(own) - own
        taken += (np.repeat(before[starts] + matched, sizes) - before).clip(0, own)
    return taken


def _grid_codes(points: Array, rng: np.random.Generator | None = None) -> np.ndarray:
    """Morton codes on a grid of cubes: dropping the last bit merges two cells. `rng` shifts and turns the grid."""
    axes = (np.arange(points.shape[1]) if rng is None else rng.permutation(points.shape[1]))[:62]
    bits = min(62 // len(axes), 12)
    lows = [points[:, axis].min() for axis in axes]
    side = max(points[:, axis].max() - low for axis, low in zip(axes, lows, strict=True)) or 1.0
    shifts = np.zeros(len(axes)) if rng is None else rng.random(len(axes)) * side / 4
    steps = np.arange(2**bits)
    spread = np.sum([(steps >> bit & 1) << (bit * len(axes)) for bit in range(bits)], axis=0)
    codes = np.zeros(len(points), dtype=np.int64)
    for place, (axis, low, shift) in enumerate(zip(axes, lows, shifts, strict=True)):
        cells = (points[:, axis] - (low - shift)) * ((2**bits - 1) / (side + shifts.max()))
        codes |= spread[cells.astype(int)] << place
    return codes
