"""Compiled kernels of the transport solver: successive shortest paths on the graph of columns.

A *piece* is the mass that one row holds in one column. Moving it from column j to column k gives up
gain[row, j] - gain[row, k], and the edge j -> k costs the least of these over the pieces in j. Each column keeps
those minima in a tournament tree over blocks of its pieces.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from rrisk.problems.cva.exact.gains import FAR, MIXER, MIXER_SHIFT, NOISE_SHIFT, Gains

BLOCK = 16


class Forest(NamedTuple):
    """The pieces, grouped by column with room to grow, and one tournament tree for each column."""

    start: np.ndarray  # first slot of each column
    end: np.ndarray  # first unused slot of each column
    row: np.ndarray  # of each slot
    mass: np.ndarray  # of each slot
    first_slot: np.ndarray  # of each row; with next_slot, a linked list of the row's pieces
    next_slot: np.ndarray
    cost: np.ndarray  # (node, target column): the cheapest move below the node
    winner: np.ndarray  # the slot that makes that move


@njit(cache=True, inline="always")
def _gain(gains: Gains, row: int, column: int) -> int:
    """One entry of `whole_gains`."""
    mixed = np.uint64(row + 1) * MIXER
    mixed ^= mixed >> MIXER_SHIFT
    noise = (mixed * gains.salt[column]) >> NOISE_SHIFT
    return np.int64(gains.matrix[row, column] * gains.factor) + np.int64(noise)  # type: ignore[return-value]


@njit(cache=True)
def gainful_rows(matrix: np.ndarray) -> np.ndarray:
    """Whether each row has an entry other than 0."""
    found = np.zeros(len(matrix), np.bool_)
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            found[row] |= matrix[row, column] != 0
    return found


@njit(cache=True)
def best_columns(gains: Gains, rows: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """The column that each row prefers at these potentials."""
    columns = np.empty(len(rows), np.int64)
    for index, row in enumerate(rows):
        best = -FAR
        choice = 0
        for column in range(len(potentials)):
            net = _gain(gains, row, column) - potentials[column]
            if net > best:
                best = net
                choice = column
        columns[index] = choice
    return columns


@njit(cache=True, inline="always")
def _tree(start: np.ndarray, column: int) -> tuple[int, int]:
    """Offset and number of leaves of a column's tree. Node 1 is its root, and node n has children 2n and 2n + 1."""
    return 2 * start[column] // BLOCK, (start[column + 1] - start[column]) // BLOCK


@njit(cache=True, inline="always")
def _play(cost: np.ndarray, winner: np.ndarray, offset: int, node: int, target: int) -> None:
    child = offset + 2 * node
    child += cost[child + 1, target] < cost[child, target]
    cost[offset + node, target] = cost[child, target]
    winner[offset + node, target] = winner[child, target]


@njit(cache=True, inline="always")
def _append(forest: Forest, row: int, column: int) -> int:
    slot = forest.end[column]
    forest.end[column] += 1
    forest.row[slot] = row
    forest.next_slot[slot] = forest.first_slot[row]
    forest.first_slot[row] = slot
    return slot


@njit(cache=True, inline="always")
def _offer(gains: Gains, forest: Forest, slot: int, column: int, node: int) -> None:
    """Let a piece compete for every target at one node."""
    row = forest.row[slot]
    own = _gain(gains, row, column)
    cost = forest.cost[node]
    winner = forest.winner[node]
    for target in range(len(cost)):
        move = own - _gain(gains, row, target)
        winner[target] = slot if move < cost[target] else winner[target]
        cost[target] = min(move, cost[target])


@njit(cache=True)
def plant(gains: Gains, forest: Forest, rows: np.ndarray, columns: np.ndarray, masses: np.ndarray) -> None:
    """Fill an empty forest with pieces."""
    for index in range(len(rows)):
        column = columns[index]
        slot = _append(forest, rows[index], column)
        forest.mass[slot] = masses[index]
        offset, leaves = _tree(forest.start, column)
        _offer(gains, forest, slot, column, offset + leaves + (slot - forest.start[column]) // BLOCK)
    for column in range(len(forest.end)):
        offset, leaves = _tree(forest.start, column)
        for node in range(leaves - 1, 0, -1):
            for target in range(len(forest.end)):
                _play(forest.cost, forest.winner, offset, node, target)


@njit(cache=True)
def _deposit(gains: Gains, forest: Forest, row: int, column: int, mass: int) -> None:
    slot = forest.first_slot[row]
    while slot >= 0 and not forest.start[column] <= slot < forest.end[column]:
        slot = forest.next_slot[slot]
    if slot < 0:
        slot = _append(forest, row, column)
    if forest.mass[slot] == 0:
        offset, leaves = _tree(forest.start, column)
        node = leaves + (slot - forest.start[column]) // BLOCK
        while node >= 1:
            _offer(gains, forest, slot, column, offset + node)
            node //= 2
    forest.mass[slot] += mass


@njit(cache=True)
def _retire(gains: Gains, forest: Forest, slot: int, column: int) -> None:
    """Replay the matches that an emptied piece had won."""
    cost = forest.cost
    winner = forest.winner
    offset, leaves = _tree(forest.start, column)
    leaf = leaves + (slot - forest.start[column]) // BLOCK
    block = slot - slot % BLOCK
    for target in range(len(forest.end)):
        if winner[offset + leaf, target] != slot:
            continue
        least = FAR
        choice = -1
        for other in range(block, block + BLOCK):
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


@njit(cache=True)
def _nearest_deficit(
    forest: Forest, potentials: np.ndarray, excess: np.ndarray, source: int, parent: np.ndarray
) -> int:
    """Dijkstra's search from a full column. Raises the potentials so that the path found costs nothing."""
    size = len(potentials)
    distance = np.full(size, FAR)
    settled = np.zeros(size, np.int64)  # FAR once a column is settled, which hides it from the search
    distance[source] = 0
    column = source
    while excess[column] >= 0:
        settled[column] = FAR
        edges = forest.cost[_tree(forest.start, column)[0] + 1]
        if edges[column] < FAR:  # the column holds a piece
            base = distance[column] - potentials[column]
            for target in range(size):
                through = base + edges[target] + potentials[target]
                parent[target] = column if through < distance[target] else parent[target]
                distance[target] = min(through, distance[target])
        least = FAR
        for target in range(size):
            least = min(least, max(distance[target], settled[target]))
        column = 0
        while settled[column] or distance[column] != least:
            column += 1
    for other in range(size):
        if settled[other]:
            potentials[other] += distance[column] - distance[other]
    return column


@njit(cache=True)
def balance(gains: Gains, forest: Forest, potentials: np.ndarray, excess: np.ndarray) -> bool:
    """Move mass until no column has an excess. False if a column ran out of slots first."""
    parent = np.zeros(len(potentials), np.int64)
    while True:
        source = int(np.argmax(excess))
        if excess[source] == 0:
            return True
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


@njit(cache=True)
def cheapest_moves(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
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


@njit(cache=True)
def row_potentials(matrix: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """max over j of matrix[i, j] - potentials[j], for each row."""
    found = np.empty(len(matrix))
    for row in range(len(matrix)):
        best = -np.inf
        for column in range(len(potentials)):
            best = max(best, matrix[row, column] - potentials[column])
        found[row] = best
    return found
