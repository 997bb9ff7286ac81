"""The transport problem with many rows and few columns, by successive shortest paths between the columns.

    maximise  sum of plan * gains    over plans (rows, columns) with given row sums and column sums.

Any potentials v for the columns prove the bound `weights . max_j (gains - v) + probabilities . v`. Each row starts in
the column that it prefers at v. Mass then moves from full columns to short ones along the cheapest paths, which updates
v. The potentials found on a subsample of the rows leave little to move on the next larger one.

A *piece* is the mass that one row holds in one column. Moving it from column j to column k gives up
gains[row, j] - gains[row, k], and the edge j -> k costs the least of these over the pieces in j. Each column keeps
those minima in a tournament tree over blocks of its pieces.

Gains and masses are integers, so that the search ends exactly. The lowest bits of each gain are pseudo-random. That
breaks ties evenly, which lets potentials carry over even when most gains are zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled
from rrisk.core.deadline import out_of_time, progress
from rrisk.distributions.couplings import north_west_corner
from rrisk.problems.cva.table import ROUNDING

_FAR = 2**62  # the cost of an edge that does not exist
_BLOCK = 16  # pieces under one leaf of a tree


@dataclass(frozen=True)
class ShortestPathSettings:
    largest_gain: float = 2.0**58  # leaves room in an int64 for sums of gains and potentials
    total_mass: float = 2.0**60
    coarsening: int = 5  # the ratio of one subsample's size to the next
    coarsest_rows: int = 40
    sliver: float = 1e-15  # less mass than this is the rounding of a probability
    closed: float = 1e-10  # a duality gap, as a share of the gains that it concerns


_SETTINGS = ShortestPathSettings()


class DualPotentials(NamedTuple):
    """A feasible dual solution, and its value: no plan has a larger one."""

    bound: float
    potentials: Array  # of the columns
    row_potentials: Array


class OptimalTransport(NamedTuple):
    """A sparse plan in the order of its rows.

    Each of the `least` potentials is the rate at which the value changes as mass moves from the last column to that
    one. Beside an outlier, other potentials may give a better `proof`.
    """

    rows: np.ndarray
    columns: np.ndarray
    masses: Array
    least: DualPotentials
    proof: DualPotentials


class _Gains(NamedTuple):
    """A float matrix, read as integers on demand so that it is never copied."""

    matrix: Array
    factor: float
    salt: np.ndarray  # an odd random number for each column


class _Forest(NamedTuple):
    """The pieces, grouped by column with room to grow, and one tournament tree for each column."""

    start: np.ndarray  # first slot of each column
    end: np.ndarray  # first unused slot of each column
    row: np.ndarray  # of each slot
    mass: np.ndarray  # of each slot
    first_slot: np.ndarray  # of each row; with next_slot, a linked list of the row's pieces
    next_slot: np.ndarray
    cost: np.ndarray  # (node, target column): the cheapest move below the node
    winner: np.ndarray  # the slot that makes that move


def maximise(gains: Array, weights: Array, probabilities: Array) -> OptimalTransport | None:
    """The best plan with the row sums `weights` and the column sums `probabilities`, or None at the time limit.

    One solve resolves 48 bits of the largest gain, so an outlier can drown the others. Until each piece's duality gap
    is small beside its own gain, the problem is solved again on its reduced gains, with the large ones capped.
    """

    def dual_of(potentials: Array) -> DualPotentials:
        of_rows = _row_potentials(gains, potentials)
        rounding = 2 * ROUNDING * (weights @ np.abs(of_rows) + probabilities @ np.abs(potentials))
        return DualPotentials(float(weights @ of_rows + probabilities @ potentials + rounding), potentials, of_rows)

    found = None
    reduced = gains
    taken_out = np.zeros(len(probabilities))
    cap = np.inf
    while (solution := _solve(reduced, weights, probabilities)) is not None:
        rows, columns, masses, potentials = solution
        potentials = potentials + taken_out
        solid = masses > _SETTINGS.sliver
        best = least = dual_of(_least_potentials(_cheapest_moves(gains, rows[solid], columns[solid]), potentials))
        used = gains[rows, columns]
        sizes = np.abs(used)
        enough = (used + _SETTINGS.closed * sizes) @ masses
        if best.bound > enough:
            best = min(least, dual_of(potentials), dual_of(0 * potentials), key=lambda each: each.bound)
        found = OptimalTransport(rows, columns, masses, least, best)
        gaps = best.row_potentials[rows] - (used - best.potentials[columns])
        usual = np.median(sizes[sizes > 0]) if sizes.any() else np.inf
        is_closed = best.bound <= enough and (gaps <= _SETTINGS.closed * (sizes + usual))[solid].all()
        # No cycle through the columns wins back more than this, so the cap changes no optimal plan.
        needed = 2 * len(probabilities) * gaps.max()
        if is_closed or not 0 < needed < cap / 1000:
            break
        cap = needed
        taken_out = best.potentials
        reduced = gains - taken_out
        reduced -= best.row_potentials[:, None]
        np.maximum(reduced, -cap, out=reduced)
    return found


def _solve(matrix: Array, weights: Array, probabilities: Array) -> tuple[np.ndarray, ...] | None:
    """The plan's rows, columns and masses, and the potentials, for the matrix rounded to integers."""
    largest = max(matrix.max(), -matrix.min())
    factor = _SETTINGS.largest_gain / largest if largest > 1e-280 else 1.0
    rng = np.random.default_rng(0)
    gains = _Gains(matrix, float(factor), rng.integers(2**64, size=len(probabilities), dtype=np.uint64) | np.uint64(1))

    supplies = (weights * (_SETTINGS.total_mass / weights.sum())).astype(np.int64)
    gainful = matrix.any(axis=1)
    # Rows of zeros, such as paths that are never exposed, are alike. The first of them stands for all.
    idle = np.flatnonzero(~gainful & (supplies > 0))
    levels = [np.flatnonzero(gainful & (supplies > 0))]
    stride = _SETTINGS.coarsening
    while len(levels[-1]) > _SETTINGS.coarsest_rows:
        groups = len(levels[-1]) // stride  # A row at random from each, since paths may repeat in a pattern.
        levels.append(levels[-1][stride * np.arange(groups) + rng.integers(stride, size=groups)])
    potentials = np.zeros(len(probabilities), np.int64)
    gainful_mass = int(supplies[levels[0]].sum())
    idle_mass = int(supplies[idle].sum())
    for level in reversed(levels):
        held = supplies[level]
        if idle_mass:
            pooled = idle_mass * int(held.sum()) // gainful_mass if gainful_mass else idle_mass
            level = np.append(level, idle[0])
            held = np.append(held, max(pooled, 1))
        demands = (probabilities * float(held.sum())).astype(np.int64)
        demands[np.argmax(probabilities)] += held.sum() - demands.sum()
        if (pieces := _solve_level(gains, level, held, demands, potentials)) is None:
            return None
        rows, columns, whole_masses = pieces
    if idle_mass:
        own = rows == idle[0]
        dealt, takers, givers = north_west_corner(supplies[idle], whole_masses[own])
        rows = np.append(rows[~own], idle[takers])
        columns = np.append(columns[~own], columns[own][givers])
        whole_masses = np.append(whole_masses[~own], dealt)

    masses = whole_masses / whole_masses.sum()
    # What rounding leaves over must not be valued: it may have landed on an outlier.
    slivers = np.flatnonzero(masses <= _SETTINGS.sliver)
    marginals = np.minimum(weights[rows[slivers]], probabilities[columns[slivers]])
    masses[slivers[(masses[slivers] < 1e-9 * marginals) | (marginals == 0)]] = 0
    order = np.argsort(rows, kind="stable")
    order = order[masses[order] > 0]
    return rows[order], columns[order], masses[order], potentials / factor


def _solve_level(
    gains: _Gains, rows: np.ndarray, masses: np.ndarray, demands: np.ndarray, potentials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The pieces for some of the rows, starting from `potentials` and updating them."""
    if out_of_time():
        return None
    progress(f"plan on {len(rows):,} rows")
    size = len(potentials)
    columns = _best_columns(gains, rows, potentials)
    excess = -demands
    np.add.at(excess, columns, masses)
    room = len(rows) // (8 * size) + 2 * _BLOCK
    while excess.any():
        counts = np.bincount(columns, minlength=size)
        # A full column sees more traffic, and running out of room means planting everything again.
        forest = _empty_forest(counts + counts // 16 + room, len(gains.matrix))
        _plant(gains, forest, rows, columns, masses)
        while _balance(gains, forest, potentials, excess, 10**8 // size**2) and excess.any():
            progress(f"plan on {len(rows):,} rows: {np.abs(excess).sum() / 2 / demands.sum():.1e} of the mass to move")
            if out_of_time():
                return None
        slots = np.flatnonzero(forest.mass)
        rows = forest.row[slots]
        masses = forest.mass[slots]
        columns = np.repeat(np.arange(size), np.diff(np.searchsorted(slots, forest.start)))
        room = min(2 * room, len(rows) + _BLOCK)
    potentials -= potentials.min()
    return rows, columns, masses


def _empty_forest(capacities: np.ndarray, row_count: int) -> _Forest:
    start = np.concatenate([[0], np.cumsum(-(-capacities // _BLOCK) * _BLOCK)])
    slots = int(start[-1])
    nodes = (2 * slots // _BLOCK, len(capacities))
    return _Forest(
        start=start,
        end=start[:-1].copy(),
        row=np.zeros(slots, np.int64),
        mass=np.zeros(slots, np.int64),
        first_slot=np.full(row_count, -1, np.int32),
        next_slot=np.zeros(slots, np.int32),
        cost=np.full(nodes, _FAR),
        winner=np.full(nodes, -1, np.int32),
    )


def _least_potentials(moves: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """Of all optimal potentials, the least. At a kink of the value, they are its slopes as default gets likelier."""
    last = len(potentials) - 1
    if np.isinf(moves[last, last]):  # the last column is empty, so no mass can leave it
        return potentials - potentials[last]
    reduced = np.maximum(moves - potentials[:, None] + potentials, 0.0)
    graph = csgraph.csgraph_from_dense(reduced, null_value=np.inf)
    _, parent = csgraph.dijkstra(graph, indices=last, return_predecessors=True)
    # Adding up the true costs along each path leaves no trace of the noise that broke the ties.
    least = np.zeros(len(potentials))
    column = np.arange(len(potentials))
    while (moving := column != last).any():
        least[moving] -= moves[parent[column[moving]], column[moving]]
        column[moving] = parent[column[moving]]
    return least


@compiled(inline="always")
def _gain(gains: _Gains, row: int, column: int) -> int:
    mixed = np.uint64(row + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    noise = (mixed * gains.salt[column]) >> np.uint64(64 - 10)  # ten bits
    return np.int64(gains.matrix[row, column] * gains.factor) + np.int64(noise)  # type: ignore[return-value]


@compiled
def _best_columns(gains: _Gains, rows: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """The column that each row prefers at these potentials."""
    columns = np.empty(len(rows), np.int64)
    for index, row in enumerate(rows):
        best = -_FAR
        choice = 0
        for column in range(len(potentials)):
            net = _gain(gains, row, column) - potentials[column]
            if net > best:
                best = net
                choice = column
        columns[index] = choice
    return columns


@compiled(inline="always")
def _tree(start: np.ndarray, column: int) -> tuple[int, int]:
    """Offset and number of leaves of a column's tree. Node 1 is its root, and node n has children 2n and 2n + 1."""
    return 2 * start[column] // _BLOCK, (start[column + 1] - start[column]) // _BLOCK


@compiled(inline="always")
def _play(cost: np.ndarray, winner: np.ndarray, offset: int, node: int, target: int) -> None:
    child = offset + 2 * node
    child += cost[child + 1, target] < cost[child, target]
    cost[offset + node, target] = cost[child, target]
    winner[offset + node, target] = winner[child, target]


@compiled(inline="always")
def _append(forest: _Forest, row: int, column: int) -> int:
    slot = forest.end[column]
    forest.end[column] += 1
    forest.row[slot] = row
    forest.next_slot[slot] = forest.first_slot[row]
    forest.first_slot[row] = slot
    return slot


@compiled(inline="always")
def _offer(gains: _Gains, forest: _Forest, slot: int, column: int, node: int) -> None:
    """Let a piece compete for every target at one node."""
    row = forest.row[slot]
    own = _gain(gains, row, column)
    cost = forest.cost[node]
    winner = forest.winner[node]
    for target in range(len(cost)):
        move = own - _gain(gains, row, target)
        winner[target] = slot if move < cost[target] else winner[target]
        cost[target] = min(move, cost[target])


@compiled
def _plant(gains: _Gains, forest: _Forest, rows: np.ndarray, columns: np.ndarray, masses: np.ndarray) -> None:
    """Fill an empty forest with pieces."""
    for index in range(len(rows)):
        column = columns[index]
        slot = _append(forest, rows[index], column)
        forest.mass[slot] = masses[index]
        offset, leaves = _tree(forest.start, column)
        _offer(gains, forest, slot, column, offset + leaves + (slot - forest.start[column]) // _BLOCK)
    for column in range(len(forest.end)):
        offset, leaves = _tree(forest.start, column)
        for node in range(leaves - 1, 0, -1):
            for target in range(len(forest.end)):
                _play(forest.cost, forest.winner, offset, node, target)


@compiled
def _deposit(gains: _Gains, forest: _Forest, row: int, column: int, mass: int) -> None:
    slot = forest.first_slot[row]
    while slot >= 0 and not forest.start[column] <= slot < forest.end[column]:
        slot = forest.next_slot[slot]
    if slot < 0:
        slot = _append(forest, row, column)
    if forest.mass[slot] == 0:
        offset, leaves = _tree(forest.start, column)
        node = leaves + (slot - forest.start[column]) // _BLOCK
        while node >= 1:
            _offer(gains, forest, slot, column, offset + node)
            node //= 2
    forest.mass[slot] += mass


@compiled
def _retire(gains: _Gains, forest: _Forest, slot: int, column: int) -> None:
    """Replay the matches that an emptied piece had won."""
    cost = forest.cost
    winner = forest.winner
    offset, leaves = _tree(forest.start, column)
    leaf = leaves + (slot - forest.start[column]) // _BLOCK
    block = slot - slot % _BLOCK
    for target in range(len(forest.end)):
        if winner[offset + leaf, target] != slot:
            continue
        least = _FAR
        choice = -1
        for other in range(block, block + _BLOCK):
            if forest.mass[other] > 0:
                move = _gain(gains, forest.row[other], column) - _gain(gains, forest.row[other], target)
                if move < least:
                    least = move
                    choice = other
        cost[offset + leaf, target] = least
        winner[offset + leaf, target] = choice
        node = leaf // 2
        while node >= 1:
            _play(cost, winner, offset, node, target)
            node //= 2


@compiled
def _nearest_deficit(
    forest: _Forest, potentials: np.ndarray, excess: np.ndarray, source: int, parent: np.ndarray
) -> int:
    """Dijkstra's search from a full column. Raises the potentials so that the path found costs nothing."""
    size = len(potentials)
    distance = np.full(size, _FAR)
    settled = np.zeros(size, np.int64)  # _FAR once a column is settled, which hides it from the search
    distance[source] = 0
    column = source
    while excess[column] >= 0:
        settled[column] = _FAR
        edges = forest.cost[_tree(forest.start, column)[0] + 1]
        if edges[column] < _FAR:  # the column holds a piece
            base = distance[column] - potentials[column]
            for target in range(size):
                through = base + edges[target] + potentials[target]
                parent[target] = column if through < distance[target] else parent[target]
                distance[target] = min(through, distance[target])
        least = _FAR
        for target in range(size):
            least = min(least, max(distance[target], settled[target]))
        column = 0
        while settled[column] or distance[column] != least:
            column += 1
    for other in range(size):
        if settled[other]:
            potentials[other] += distance[column] - distance[other]
    return column


@compiled
def _balance(gains: _Gains, forest: _Forest, potentials: np.ndarray, excess: np.ndarray, paths: int) -> bool:
    """Move mass from full columns to short ones, along at most so many paths. False if a column ran out of slots."""
    parent = np.zeros(len(potentials), np.int64)
    for _ in range(paths):
        source = int(np.argmax(excess))
        if excess[source] == 0:
            break
        sink = _nearest_deficit(forest, potentials, excess, source, parent)
        mass = min(excess[source], -excess[sink])
        column = sink
        while column != source:
            if forest.end[column] == forest.start[column + 1]:
                return False
            root = _tree(forest.start, parent[column])[0] + 1
            mass = min(mass, forest.mass[forest.winner[root, column]])
            column = parent[column]
        column = sink
        while column != source:
            origin = parent[column]
            slot = forest.winner[_tree(forest.start, origin)[0] + 1, column]
            _deposit(gains, forest, forest.row[slot], column, mass)
            forest.mass[slot] -= mass
            if forest.mass[slot] == 0:
                _retire(gains, forest, slot, origin)
            column = origin
        excess[source] -= mass
        excess[sink] += mass
    return True


@compiled
def _cheapest_moves(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The cost of each edge in the matrix's own units, free of noise."""
    size = matrix.shape[1]
    moves = np.full((size, size), np.inf)
    for index in range(len(rows)):
        values = matrix[rows[index]]
        edges = moves[columns[index]]
        own = values[columns[index]]
        for target in range(size):
            edges[target] = min(edges[target], own - values[target])
    return moves


@compiled
def _row_potentials(matrix: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """max over j of matrix[i, j] - potentials[j], for each row."""
    found = np.empty(len(matrix))
    for row in range(len(matrix)):
        best = -np.inf
        for column in range(len(potentials)):
            best = max(best, matrix[row, column] - potentials[column])
        found[row] = best
    return found
