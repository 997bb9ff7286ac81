"""The transport problem with many rows and few columns: maximise the mean gain, given both marginals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from rrisk.problems.cva.exact import shortest_paths as network
from rrisk.problems.cva.table import ROUNDING

TOTAL_MASS = 2**60
COARSENING = 5
COARSEST_ROWS = 40
SLIVER = 1e-15  # less mass than this is the rounding of a probability
CLOSED = 1e-10  # a duality gap, as a share of the mean absolute gain


class _Plan(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray


class _Proof(NamedTuple):
    """A feasible dual solution and its value."""

    bound: float
    potentials: np.ndarray
    row_potentials: np.ndarray


@dataclass(frozen=True)
class Transport:
    """A sparse optimal plan in the order of its rows, and the dual solution that proves it."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray
    potentials: np.ndarray  # of the columns; the last is zero
    row_potentials: np.ndarray
    bound: float  # no plan has a larger value
    proof: np.ndarray  # the columns' potentials that give the bound, which may differ beside an outlier


def maximise(matrix: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> Transport:
    """The plan with row sums `weights` and column sums `probabilities` that has the largest mean of `matrix`.

    Each potential is the rate at which the value changes as mass moves from the last column to that one.

    One solve resolves 48 bits of the largest entry, so an outlier can drown the others. Until the duality gap is small
    beside the entries that the plan uses, the problem is solved again on its reduced costs, with the large ones capped.
    """
    matrix = np.ascontiguousarray(matrix, dtype=np.float64)

    def proof(potentials: np.ndarray) -> _Proof:
        of_rows = network.row_potentials(matrix, potentials)
        rounding = ROUNDING * (weights @ np.abs(of_rows) + probabilities @ np.abs(potentials))
        return _Proof(float(weights @ of_rows + probabilities @ potentials + rounding), potentials, of_rows)

    plan, potentials = _solve(matrix, weights, probabilities)
    cap = np.inf
    while True:
        solid = plan.masses > SLIVER
        moves = network.cheapest_moves(matrix, plan.rows[solid], plan.columns[solid])
        best = least = proof(_least_potentials(moves, potentials))
        used = matrix[plan.rows, plan.columns]
        enough = used @ plan.masses + CLOSED * (np.abs(used) @ plan.masses)
        if best.bound > enough:
            best = min(least, proof(potentials), proof(0 * potentials), key=lambda each: each.bound)
        if best.bound <= enough:
            break
        reduced = matrix - best.potentials
        reduced -= best.row_potentials[:, None]
        # No cycle through the columns wins back more than this, so the cap changes no optimal plan.
        needed = -2 * len(probabilities) * reduced[plan.rows, plan.columns].min()
        if not 0 < needed < cap / 1000:
            break
        cap = needed
        plan, correction = _solve(np.maximum(reduced, -cap, out=reduced), weights, probabilities)
        potentials = best.potentials + correction
    return Transport(*plan, least.potentials, least.row_potentials, best.bound, best.potentials)


def _solve(matrix: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> tuple[_Plan, np.ndarray]:
    """The plan and the columns' potentials for the matrix rounded to integers, from subsamples of growing size."""
    largest = max(matrix.max(), -matrix.min())
    factor = 2.0**network.GAIN_BITS / largest if largest > 1e-280 else 1.0
    rng = np.random.default_rng(0)
    salt = rng.integers(2**64, size=len(probabilities), dtype=np.uint64) | np.uint64(1)
    gains = network.Gains(matrix, float(factor), salt)

    supplies = (weights * (TOTAL_MASS / weights.sum())).astype(np.int64)
    gainful = network.gainful_rows(matrix)
    # Rows of zeros, such as paths that are never exposed, are alike. The first of them stands for all.
    idle = np.flatnonzero(~gainful & (supplies > 0))
    levels = [np.flatnonzero(gainful & (supplies > 0))]
    while len(levels[-1]) > COARSEST_ROWS:
        groups = len(levels[-1]) // COARSENING  # A row at random from each, since paths may repeat in a pattern.
        levels.append(levels[-1][COARSENING * np.arange(groups) + rng.integers(COARSENING, size=groups)])
    whole_potentials = np.zeros(len(probabilities), np.int64)
    gainful_mass = int(supplies[levels[0]].sum())
    idle_mass = int(supplies[idle].sum())
    for level in reversed(levels):
        held = supplies[level]
        if idle_mass:
            pooled = idle_mass * int(held.sum()) // gainful_mass if gainful_mass else idle_mass
            level = np.append(level, idle[0])
            held = np.append(held, max(pooled, 1))
        rows, columns, whole_masses = _solve_level(gains, level, held, probabilities, whole_potentials)
    if idle_mass:
        own = rows == idle[0]
        dealt = _dealt(idle, supplies[idle], columns[own], whole_masses[own])
        rows, columns, whole_masses = (
            np.append(kept[~own], more) for kept, more in zip((rows, columns, whole_masses), dealt, strict=True)
        )

    masses = whole_masses / whole_masses.sum()
    # What rounding leaves over must not be valued: it may have landed on an outlier.
    slivers = np.flatnonzero(masses <= SLIVER)
    marginals = np.minimum(weights[rows[slivers]], probabilities[columns[slivers]])
    masses[slivers[(masses[slivers] < 1e-9 * marginals) | (marginals == 0)]] = 0
    order = np.argsort(rows, kind="stable")
    order = order[masses[order] > 0]
    return _Plan(rows[order], columns[order], masses[order]), whole_potentials / factor


def _solve_level(
    gains: network.Gains, rows: np.ndarray, masses: np.ndarray, probabilities: np.ndarray, potentials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve for some of the rows, starting from `potentials` and updating them. Returns the pieces."""
    excess = -(probabilities * float(masses.sum())).astype(np.int64)
    columns = network.best_columns(gains, rows, potentials)
    np.add.at(excess, columns, masses)
    excess[np.argmax(probabilities)] -= excess.sum()

    room = len(rows) // (8 * len(potentials)) + 2 * network.BLOCK
    balanced = False
    while not balanced:
        counts = np.bincount(columns, minlength=len(potentials))
        # A full column sees more traffic, and running out of room means planting everything again.
        forest = _empty_forest(counts + counts // 16 + room, len(gains.matrix))
        network.plant(gains, forest, rows, columns, masses)
        balanced = network.balance(gains, forest, potentials, excess)
        slots = np.flatnonzero(forest.mass)
        rows = forest.row[slots]
        masses = forest.mass[slots]
        columns = np.repeat(np.arange(len(potentials)), np.diff(np.searchsorted(slots, forest.start)))
        room = min(2 * room, len(rows) + network.BLOCK)
    potentials -= potentials.min()
    return rows, columns, masses


def _dealt(
    rows: np.ndarray, supplies: np.ndarray, columns: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces that result from filling each column's mass from the rows in turn."""
    row_ends = np.cumsum(supplies)
    cuts = np.cumsum(masses)[:-1]
    cut_rows = np.searchsorted(row_ends, cuts)
    pieces = np.diff(np.insert(row_ends, cut_rows, cuts), prepend=0)
    counts = np.diff(cut_rows, prepend=0, append=len(rows) - 1) + 1
    used = pieces > 0
    return np.insert(rows, cut_rows, rows[cut_rows])[used], np.repeat(columns, counts)[used], pieces[used]


def _empty_forest(capacities: np.ndarray, row_count: int) -> network.Forest:
    start = np.concatenate([[0], np.cumsum(-(-capacities // network.BLOCK) * network.BLOCK)])
    slots = int(start[-1])
    nodes = (2 * slots // network.BLOCK, len(capacities))
    return network.Forest(
        start=start,
        end=start[:-1].copy(),
        row=np.zeros(slots, np.int64),
        mass=np.zeros(slots, np.int64),
        first_slot=np.full(row_count, -1, np.int32),
        next_slot=np.zeros(slots, np.int32),
        cost=np.full(nodes, network.FAR),
        winner=np.full(nodes, -1, np.int32),
    )


def _least_potentials(moves: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """Of all optimal potentials, the least. At a kink of the value, they are its slopes as default gets likelier."""
    last = len(potentials) - 1
    if np.isinf(moves[last, last]):  # the last column is empty, so no mass can leave it
        return potentials - potentials[last]
    reduced = np.maximum(moves - potentials[:, None] + potentials, 0.0)
    _, parent = dijkstra(csgraph_from_dense(reduced, null_value=np.inf), indices=last, return_predecessors=True)
    # Adding up the true costs along each path leaves no trace of the noise that broke the ties.
    least = np.zeros(len(potentials))
    column = np.arange(len(potentials))
    while (moving := column != last).any():
        least[moving] -= moves[parent[column[moving]], column[moving]]
        column[moving] = parent[column[moving]]
    return least
