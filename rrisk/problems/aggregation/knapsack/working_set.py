"""Which scenarios the LP starts with, and how they are grouped."""

import heapq

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.knapsack.atoms import Atoms

SMALL_SAMPLE = 150


def first_rows(atoms: Atoms, focus: float, most_count: bool) -> np.ndarray:
    """Those at the top, about a mass of `focus`. If `most_count`, those at the bottom, and a spread of the rest."""
    size = len(atoms.weights)
    if size <= SMALL_SAMPLE:
        return np.arange(size)
    sign = -1 if most_count else 1
    reach = min(max(focus, 20 / size), 1.0)
    scores = [(atoms.sums, 1.5), (atoms.place_sums, 1.0)]
    if most_count:
        scores += [(own.astype(float), 1.0) for own in atoms.own.T]
    rows = [_top_rows(sign * score, atoms.weights, min(share * reach, 1.0)) for score, share in scores]
    if most_count:
        rows.append(np.random.default_rng(0).permutation(size)[: max(3 * len(rows[0]), 3000)])
    return np.unique(np.concatenate(rows))


def waiting_line(atoms: Atoms) -> np.ndarray:
    """All scenarios, with those first that are high by their sum or by their places."""
    orders = [np.argsort(-score) for score in (atoms.sums, atoms.place_sums)]
    return pd.unique(np.column_stack(orders).ravel())


def like_groups(atoms: Atoms, rows: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows in at most `count` groups of like scenarios, made by always halving the widest."""
    terms = atoms.terms[atoms.own[rows]]

    def entry(part: np.ndarray) -> tuple[float, int, np.ndarray]:
        width = np.ptp(terms[part], axis=0).max()
        return -width * atoms.weights[rows[part]].sum(), int(part[0]), part

    parts = [entry(np.arange(len(rows)))]
    while len(parts) < count and parts[0][0] < 0:
        part = heapq.heappop(parts)[2]
        column = terms[part, np.ptp(terms[part], axis=0).argmax()]
        above = (column > column.mean()) | (column == column.max())
        above &= column > column.min()
        heapq.heappush(parts, entry(part[above]))
        heapq.heappush(parts, entry(part[~above]))
    return [rows[part] for _, _, part in parts]


def _top_rows(scores: Array, weights: Array, mass: float) -> np.ndarray:
    """The rows of the tail, with no more of the tied ones than it needs."""
    rows = upper_tail(scores, weights, mass).rows
    rows = rows[np.argsort(-scores[rows], kind="stable")]
    return rows[: np.searchsorted(np.cumsum(weights[rows]), mass) + 1]
