"""The transport solver's steps through its compiled kernels. Importing this loads Numba."""

import numpy as np

from rrisk.problems.cva.exact.gains import FAR, Gains
from rrisk.problems.cva.exact.shortest_paths import (
    BLOCK,
    Forest,
    balance,
    best_columns,
    cheapest_moves,
    gainful_rows,
    plant,
    row_potentials,
)

__all__ = ["cheapest_moves", "gainful_rows", "row_potentials", "solve_level"]


def solve_level(
    gains: Gains, rows: np.ndarray, masses: np.ndarray, demands: np.ndarray, potentials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve for some of the rows, starting from `potentials` and updating them. Returns the pieces."""
    columns = best_columns(gains, rows, potentials)
    excess = -demands
    np.add.at(excess, columns, masses)
    room = len(rows) // (8 * len(potentials)) + 2 * BLOCK
    balanced = False
    while not balanced:
        counts = np.bincount(columns, minlength=len(potentials))
        # A full column sees more traffic, and running out of room means planting everything again.
        forest = _empty_forest(counts + counts // 16 + room, len(gains.matrix))
        plant(gains, forest, rows, columns, masses)
        balanced = balance(gains, forest, potentials, excess)
        slots = np.flatnonzero(forest.mass)
        rows = forest.row[slots]
        masses = forest.mass[slots]
        columns = np.repeat(np.arange(len(potentials)), np.diff(np.searchsorted(slots, forest.start)))
        room = min(2 * room, len(rows) + BLOCK)
    potentials -= potentials.min()
    return rows, columns, masses


def _empty_forest(capacities: np.ndarray, row_count: int) -> Forest:
    start = np.concatenate([[0], np.cumsum(-(-capacities // BLOCK) * BLOCK)])
    slots = int(start[-1])
    nodes = (2 * slots // BLOCK, len(capacities))
    return Forest(
        start=start,
        end=start[:-1].copy(),
        row=np.zeros(slots, np.int64),
        mass=np.zeros(slots, np.int64),
        first_slot=np.full(row_count, -1, np.int32),
        next_slot=np.zeros(slots, np.int32),
        cost=np.full(nodes, FAR),
        winner=np.full(nodes, -1, np.int32),
    )
