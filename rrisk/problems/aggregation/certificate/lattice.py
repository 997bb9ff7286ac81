"""A proven dual line from any potentials, for a smooth loss of a few risks under a weighted L1 cost.

Some of each risk's values are nodes, and the potentials are made linear between them. The loss is at most its
multilinear interpolant plus what its curvature allows. For that majorant each y_i of a best move is a node or x_i
itself, so the supremum is convex in x_i between nodes, and at most the interpolant of its values on the lattice. The
error is of second order in the spacing.
"""

from functools import reduce

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from rrisk.core.checks import Array
from rrisk.problems.aggregation.certificate.grid import downward_bend
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.evaluation import shared_losses
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.integrand import Integrand

_POINTS = 2**19
_MOST_NODES = 512
_TAILS = (0.001, 0.005, 0.02, 0.08)
_MOST_RISKS = 6
_CHUNK_POINTS = 2**17


def lattice_applies(discrete: DiscreteProblem, side: str) -> bool:
    cost = discrete.cost
    is_l1 = cost.separable and cost.exponent == 1 and not cost.on_ranks
    is_concave = side == "worst" or discrete.mass is None
    is_small = discrete.univariate and discrete.dimension <= _MOST_RISKS
    return is_l1 and is_concave and is_small and downward_bend(discrete, side) < np.inf


def lattice_line(discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float) -> Line:
    """The best of the lines from the given potentials, and from the same with their tails worked out anew."""
    lattice = _Lattice(discrete, side, multiplier)
    given = [potentials[rows, risk] for risk, rows in enumerate(lattice.rows)]
    tried = [given, *(lattice.with_new_tails(given, share) for share in _TAILS)]
    influence, heights = min(
        ((lattice.influence(each), each) for each in tried), key=lambda pair: discrete.weights @ pair[0]
    )
    evidence = {
        "kind": "lattice",
        "multiplier": multiplier,
        "risks": np.repeat(np.arange(discrete.dimension), lattice.ceiling.shape),
        "rows": np.concatenate(lattice.rows),
        "potentials": np.concatenate(heights),
    }
    return Line(multiplier, float(discrete.weights @ influence), influence, evidence)


class _Lattice:
    def __init__(self, discrete: DiscreteProblem, side: str, multiplier: float) -> None:
        self.discrete = discrete
        self.integrand = Integrand(discrete, side)
        self.rows = [_node_rows(discrete, risk) for risk in range(discrete.dimension)]
        self.nodes = [discrete.values[rows, risk] for risk, rows in enumerate(self.rows)]
        self.charges = [multiplier * discrete.places[rows, risk] for risk, rows in enumerate(self.rows)]
        bend = downward_bend(discrete, side)
        sags = [bend / 8 * _widths(*pair) ** 2 for pair in zip(self.nodes, discrete.values.T, strict=True)]
        self.ceiling = self.integrand.sign * _losses(discrete, self.nodes) + reduce(np.add.outer, sags)

    def influence(self, heights: list[Array]) -> Array:
        potential = reduce(np.add.outer, heights)
        mass = self.discrete.mass
        pieces = [self.ceiling] if mass is None else [0 * self.ceiling, self.ceiling / mass]
        suprema = [self._suprema(piece - potential) + potential for piece in pieces]
        at_scenarios = [RegularGridInterpolator(self.nodes, each)(self.discrete.values) for each in suprema]
        return self.integrand.joined(np.array(at_scenarios))[0]

    def with_new_tails(self, heights: list[Array], share: float) -> list[Array]:
        """Beyond this share of each tail, the least potentials that draw no scenario away from the other nodes.

        Training seldom sees the far corners. A potential that is too low there tempts every scenario, while a higher
        one is paid by the tail alone.
        """
        discrete = self.discrete
        limits = np.take_along_axis(discrete.values, discrete.quantile_rows(np.array([share, 1 - share])).T, 0).T
        inner = [(low <= nodes) & (nodes <= high) for nodes, (low, high) in zip(self.nodes, limits, strict=True)]
        if not all(kept.any() for kept in inner):
            return heights
        found = [np.where(kept, own, np.inf) for kept, own in zip(inner, heights, strict=True)]
        threshold = self.integrand.threshold(discrete.losses, discrete.weights)
        gains = self.integrand.of(self.integrand.sign * self.ceiling, threshold)
        room = gains - self._suprema(gains - reduce(np.add.outer, found))
        for risk in range(discrete.dimension):
            others = reduce(np.add.outer, [*found[:risk], 0 * heights[risk], *found[risk + 1 :]])
            found[risk] = np.moveaxis(room - others, risk, 0).reshape(len(heights[risk]), -1).max(1)
        return found

    def _suprema(self, gains: Array) -> Array:
        for risk, charges in enumerate(self.charges):
            gains = _transform(gains, charges, risk)
        return gains


def _node_rows(discrete: DiscreteProblem, risk: int) -> np.ndarray:
    """Rows with rising values, both ends among them. Steps even in (width² x mass)^⅓ make the mean error smallest."""
    count = min(int(_POINTS ** (1 / discrete.dimension)), _MOST_NODES)
    values, rows, inverse = np.unique(discrete.values[:, risk], return_index=True, return_inverse=True)
    if len(values) <= count:
        return rows
    efforts = np.cumsum(np.cbrt(np.diff(values, prepend=values[0]) ** 2 * np.bincount(inverse, discrete.weights)))
    chosen = np.searchsorted(efforts, np.linspace(0, efforts[-1], count)[1:-1])
    return rows[np.union1d(chosen, [0, len(rows) - 1])]


def _widths(nodes: Array, values: Array) -> Array:
    """At each node, the width of the wider neighbouring cell that has a value inside it."""
    widths = np.zeros(len(nodes) + 1)
    cells = np.searchsorted(nodes, values[~np.isin(values, nodes)])
    widths[cells] = nodes[cells] - nodes[cells - 1]
    return np.maximum(widths[:-1], widths[1:])


def _losses(discrete: DiscreteProblem, nodes: list[Array]) -> Array:
    shape = tuple(map(len, nodes))
    size = int(np.prod(shape))
    found = []
    for start in range(0, size, _CHUNK_POINTS):
        indices = np.unravel_index(np.arange(start, min(start + _CHUNK_POINTS, size)), shape)
        points = np.column_stack([axis[index] for axis, index in zip(nodes, indices, strict=True)])
        found.append(shared_losses(discrete.loss, points))
    return np.concatenate(found).reshape(shape)


def _transform(gains: Array, charges: Array, axis: int) -> Array:
    """max over j of gains[j] - |charges[i] - charges[j]| along one axis, for rising charges."""
    gains = np.moveaxis(gains, axis, -1)
    from_below = np.maximum.accumulate(gains + charges, axis=-1) - charges
    from_above = np.maximum.accumulate((gains - charges)[..., ::-1], axis=-1)[..., ::-1] + charges
    return np.moveaxis(np.maximum(from_below, from_above), -1, axis)
