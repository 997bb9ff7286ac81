"""The transport solver's steps in NumPy, for problems that are solved sooner than `compiled` could be loaded.

The method is that of `shortest_paths`. To spend few calls, each search starts from all full columns at once, and serves
every short column that its tree reaches.
"""

import numpy as np

from rrisk.problems.cva.exact.gains import FAR, Gains, whole_gains


def gainful_rows(matrix: np.ndarray) -> np.ndarray:
    return np.count_nonzero(matrix, axis=1) > 0


def row_potentials(matrix: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    return (matrix - potentials).max(axis=1)


def cheapest_moves(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    moves = np.full((matrix.shape[1],) * 2, np.inf)
    for column in np.unique(columns):
        values = matrix[rows[columns == column]]
        moves[column] = (values[:, [column]] - values).min(axis=0)
    return moves


def shortest_tree(costs: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's distance from the nearest source, and the node before it or -1, by Bellman and Ford's rounds.

    No cost is negative, and every source has an edge to every node.
    """
    nodes = np.arange(len(costs))
    parents = sources[costs[sources].argmin(axis=0)]
    distances = costs[parents, nodes]
    distances[sources] = 0
    parents[sources] = -1
    changed = np.flatnonzero(parents >= 0)
    while changed.size:
        through = costs[changed] + distances[changed, None]
        nearer = (through.min(axis=0) < distances).nonzero()[0]
        via = through[:, nearer].argmin(axis=0)
        distances[nearer] = through[via, nearer]
        parents[nearer] = changed[via]
        changed = nearer
    return distances, parents


class _Pieces:
    """The mass that each column holds of each row, and the cheapest move of a piece between any two columns."""

    def __init__(self, gains: np.ndarray, columns: np.ndarray, masses: np.ndarray) -> None:
        size = gains.shape[1]
        self.held: list[dict[int, int]] = [{} for _ in range(size)]
        self.costs = np.full((size, size), FAR)
        self.winners = np.full((size, size), -1)
        self._gains = gains
        self._present = np.zeros((size, len(gains)), dtype=bool)
        self._present[columns, np.arange(len(gains))] = True
        for row, (column, mass) in enumerate(zip(columns.tolist(), masses.tolist(), strict=True)):
            self.held[column][row] = mass
        for column in range(size):
            self._rank(column, np.arange(size))

    def move(self, row: int, origin: int, target: int, mass: int) -> None:
        if row not in self.held[target]:
            self.held[target][row] = 0
            self._present[target, row] = True
            moves = self._gains[row, target] - self._gains[row]
            self.winners[target][moves < self.costs[target]] = row
            np.minimum(self.costs[target], moves, out=self.costs[target])
        self.held[target][row] += mass
        self.held[origin][row] -= mass
        if not self.held[origin][row]:
            del self.held[origin][row]
            self._present[origin, row] = False
            self._rank(origin, (self.winners[origin] == row).nonzero()[0])

    def _rank(self, column: int, targets: np.ndarray) -> None:
        rows = self._present[column].nonzero()[0]
        if not rows.size:
            self.costs[column] = FAR
            return
        moves = self._gains[rows, column] - self._gains.T[targets][:, rows]
        self.costs[column, targets] = moves.min(axis=1)
        self.winners[column, targets] = rows[moves.argmin(axis=1)]


def solve_level(
    gains: Gains, rows: np.ndarray, masses: np.ndarray, demands: np.ndarray, potentials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve for some of the rows, starting from `potentials` and updating them. Returns the pieces."""
    whole = whole_gains(gains, rows)
    columns = (whole - potentials).argmax(axis=1)
    pieces = _Pieces(np.asfortranarray(whole), columns, masses)
    excess = -demands
    np.add.at(excess, columns, masses)
    while excess.any():
        distances, parents = shortest_tree(pieces.costs - potentials[:, None] + potentials, np.flatnonzero(excess > 0))
        potentials -= distances  # Every edge of the tree now costs nothing.
        potentials -= potentials.min()
        _serve(pieces, parents.tolist(), excess)
    found = [(row, column, mass) for column, held in enumerate(pieces.held) for row, mass in held.items()]
    own_rows, columns, masses = np.array(found, dtype=np.int64).reshape(-1, 3).T
    return rows[own_rows], columns, masses


def _serve(pieces: _Pieces, parents: list[int], excess: np.ndarray) -> None:
    """Send each short column what its path in the tree can still carry."""
    carriers = pieces.winners[parents, np.arange(len(parents))].tolist()
    for sink in np.flatnonzero(excess < 0).tolist():
        mass = int(-excess[sink])
        path = []
        column = sink
        while mass and parents[column] >= 0:
            path.append(column)
            mass = min(mass, pieces.held[parents[column]].get(carriers[column], 0))
            column = parents[column]
        if mass and (mass := min(mass, int(excess[column]))):
            excess[column] -= mass
            excess[sink] += mass
            for target in path:
                pieces.move(carriers[target], parents[target], target, mass)
