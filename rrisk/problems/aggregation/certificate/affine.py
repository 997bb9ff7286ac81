"""A proven dual line from any potentials, for a max-affine loss and a separable cost.

The supremum over y then splits into one transform on the line for each risk and slope, and y need only range over
the sample's own values.
"""

import numba
import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand


def affine_pieces(discrete: DiscreteProblem, side: str) -> tuple[Array, Array] | None:
    """Slopes and intercepts, in centred risks, of the integrand's pieces; None if it has no such form.

    Under ES the first piece is the flat one below the threshold.
    """
    pieces = discrete.loss.pieces(discrete.dimension)
    if side != "worst" or pieces is None or not (discrete.cost.separable and discrete.univariate):
        return None
    slopes = pieces[0]
    intercepts = pieces[1] + slopes @ discrete.means
    if discrete.mass is None:
        return slopes, intercepts
    return np.vstack([np.zeros(discrete.dimension), slopes / discrete.mass]), np.append(0.0, intercepts / discrete.mass)


def affine_line(discrete: DiscreteProblem, potentials: Array, multiplier: float) -> tuple[Line, Array]:
    """The line, and for each scenario the point at which its supremum is taken."""
    pieces = affine_pieces(discrete, "worst")
    assert pieces is not None
    slopes, intercepts = pieces
    totals, potentials_paid = np.repeat(intercepts[:, None], len(discrete), axis=1), np.zeros(len(discrete))
    targets = {}
    for column, order in enumerate(discrete.orders):
        centred, places = discrete.values[order, column] - discrete.means[column], discrete.places[order, column]
        given, least = potentials[order, column], np.full(len(discrete), -np.inf)
        for slope in np.unique(slopes[:, column]):
            best, where = _transform(slope * centred - given, places, multiplier, discrete.cost.exponent)
            unsorted, targets[column, slope] = np.empty(len(discrete)), np.empty(len(discrete), dtype=np.int32)
            unsorted[order], targets[column, slope][order] = best, order[where]
            totals[slopes[:, column] == slope] += unsorted
            # The smallest potential with the same transforms: as valid, and never dearer.
            least = np.maximum(
                least, slope * centred + _transform(-best, places, multiplier, discrete.cost.exponent)[0]
            )
        potentials_paid[order] += least
    suprema, chosen = Integrand(discrete, "worst").joined(totals)
    moved = np.empty(discrete.values.shape)
    for (column, slope), target in targets.items():
        rows = slopes[chosen, column] == slope
        moved[rows, column] = discrete.values[target[rows], column]
    influence = potentials_paid + suprema
    evidence = {"kind": "transforms", "multiplier": multiplier, "potentials": potentials}
    return Line(multiplier, float(discrete.weights @ influence), influence, evidence), moved


@numba.njit(cache=True)
def _transform(gains: Array, places: Array, multiplier: float, exponent: float) -> tuple[Array, np.ndarray]:
    """max over j of gains[j] - multiplier |places[i] - places[j]|^exponent, for ascending places.

    The cost is convex, so the best j never falls as i rises, and halving finds them all in n log n steps.
    """
    size = len(gains)
    best, where = np.empty(size), np.empty(size, dtype=np.int64)
    stack = [(0, size - 1, 0, size - 1)]
    while stack:
        low, high, first, last = stack.pop()
        i = (low + high) // 2
        top, at = -np.inf, first
        for j in range(first, last + 1):
            gap = abs(places[i] - places[j])
            found = gains[j] - multiplier * (gap if exponent == 1 else gap * gap if exponent == 2 else gap**exponent)
            if found > top:
                top, at = found, j
        best[i], where[i] = top, at
        if low < i:
            stack.append((low, i - 1, first, at))
        if i < high:
            stack.append((i + 1, high, at, last))
    return best, where
