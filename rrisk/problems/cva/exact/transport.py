"""The transport problem with many rows and few columns: maximise the mean gain, given both marginals."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from rrisk.problems.cva.exact import vectorised
from rrisk.problems.cva.exact.gains import GAIN_BITS, Gains
from rrisk.problems.cva.table import ROUNDING

TOTAL_MASS = 2**60
COARSENING = 5
COARSEST_ROWS = 40
MOST_SMALL_ROWS = 5000
MOST_SMALL_CELLS = 500_000
MOST_SMALL_COLUMNS = 250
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


def maximise(matrix: np.ndarray, weights: np.ndarray, probabilities: np.ndarray, often: bool = False) -> Transport:
    """The plan with row sums `weights` and column sums `probabilities` that has the largest mean of `matrix`.

    Each potential is the rate at which the value changes as mass moves from the last column to that one.

    One solve resolves 48 bits of the largest entry, so an outlier can drown the others. Until the duality gap is small
    beside the entries that the plan uses, the problem is solved again on its reduced costs, with the large ones capped.

    `often` says that many such problems follow, which repays compiling even if they are small.
    """
    matrix = np.ascontiguousarray(matrix, dtype=np.float64)
    network = _network(len(weights), len(probabilities), often)

    def proof(potentials: np.ndarray) -> _Proof:
        of_rows = network.row_potentials(matrix, potentials)
        rounding = ROUNDING * (weights @ np.abs(of_rows) + probabilities @ np.abs(potentials))
        return _Proof(float(weights @ of_rows + probabilities @ potentials + rounding), potentials, of_rows)

    plan, potentials = _solve(network, matrix, weights, probabilities)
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
        plan, correction = _solve(network, np.maximum(reduced, -cap, out=reduced), weights, probabilities)
        potentials = best.potentials + correction
    return Transport(*plan, least.potentials, least.row_potentials, best.bound, best.potentials)


def _network(rows: int, columns: int, often: bool) -> ModuleType:
    """The module that takes the steps. Loading the compiled one takes a second, and many more the first time."""
    is_small = rows <= MOST_SMALL_ROWS and columns <= MOST_SMALL_COLUMNS and rows * columns <= MOST_SMALL_CELLS
    return vectorised if is_small and not often else import_module("rrisk.problems.cva.exact.compiled")


def _solve(
    network: ModuleType, matrix: np.ndarray, weights: np.ndarray, probabilities: np.ndarray
) -> tuple[_Plan, np.ndarray]:
    """The plan and the columns' potentials for the matrix rounded to integers, from subsamples of growing size."""
    largest = max(matrix.max(), -matrix.min())
    factor = 2.0**GAIN_BITS / largest if largest > 1e-280 else 1.0
    rng = np.random.default_rng(0)
    salt = rng.integers(2**64, size=len(probabilities), dtype=np.uint64) | np.uint64(1)
    gains = Gains(matrix, float(factor), salt)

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
        demands = (probabilities * float(held.sum())).astype(np.int64)
        demands[np.argmax(probabilities)] += held.sum() - demands.sum()
        rows, columns, whole_masses = network.solve_level(gains, level, held, demands, whole_potentials)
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


def _least_potentials(moves: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """Of all optimal potentials, the least. At a kink of the value, they are its slopes as default gets likelier."""
    last = len(potentials) - 1
    if np.isinf(moves[last, last]):  # the last column is empty, so no mass can leave it
        return potentials - potentials[last]
    reduced = np.maximum(moves - potentials[:, None] + potentials, 0.0)
    _, parent = vectorised.shortest_tree(reduced, np.array([last]))
    # Adding up the true costs along each path leaves no trace of the noise that broke the ties.
    least = np.zeros(len(potentials))
    column = np.arange(len(potentials))
    while (moving := column != last).any():
        least[moving] -= moves[parent[column[moving]], column[moving]]
        column[moving] = parent[column[moving]]
    return least
