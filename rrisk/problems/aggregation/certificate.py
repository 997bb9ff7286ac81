"""The dual side: lines score <= intercept + λ x cost that no admissible model passes.

By weak duality, any potentials h_i and any λ >= 0 give such a line, with

    intercept = Σ E h_i(X_i) + E sup_y [f(y) - Σ h_i(y_i) - λ c(X, y)],

provided that the supremum is global. It need only range over combinations of the table's own values. So nothing here
depends on how well the potentials were trained, but the line is only as tight as they are good. They are given at the
scenarios, as (scenarios, risks). What is known of the loss decides how the supremum is bounded:

| Known | Needs | The supremum |
|---|---|---|
| Affine pieces | A separable cost | Splits into one transform on the line for each risk and slope |
| Curvature | An L1 cost, a few risks | On a lattice, with an error of second order in its spacing |
| Curvature or steepness | Two risks | On pairs of cells, with an error of first order |
| A function of a sum | An L1 cost | By the knapsack's search, in `exact` |

Source: Eckstein, Kupper and Pohl, Robust risk aggregation with neural networks (2020), Theorem 2.1.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from rrisk.core.checks import Array
from rrisk.core.compiled import compiled
from rrisk.functions.budgets import TransportPenalty
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.exact.certificate import knapsack_lines
from rrisk.problems.aggregation.integrand import Integrand, affine_pieces, shared_losses
from rrisk.problems.measures import DualLine


@dataclass(frozen=True)
class Resolution:
    """How finely a proof cuts up the risks' values. Finer is tighter and slower.

    Attributes:
        cells: For each of two risks.
        points, nodes, risks: The most that a lattice has in all, along one risk, and of risks.
        tails: The shares of each tail beyond which a lattice tries potentials of its own.
    """

    cells: int = 1024
    points: int = 2**19
    nodes: int = 512
    risks: int = 6
    tails: tuple[float, ...] = (0.001, 0.005, 0.02, 0.08)


RESOLUTION = Resolution()


def proven_lines(
    discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float, penalty: TransportPenalty
) -> list[DualLine]:
    """For a mean or the worst ES, of a problem with no blocks. The list is empty if too little is known.

    Huge terms that cancel leave only their rounding, which may take a bound below the truth. So a line is dropped if
    its terms are some 10 ** 7 times larger than itself and than an ordinary loss, as they may be beside a sentinel.
    """
    size = float(np.abs(potentials).max(0).sum())
    if (pieces := affine_pieces(discrete, side)) is None:
        lines = _searched_lines(discrete, side, potentials, multiplier, penalty)
    else:
        lines = [_best_affine_line(discrete, potentials, multiplier, penalty)]
        size += float(np.abs(pieces[0]).max(0) @ np.abs(discrete.means))
    return [line for line in lines if not discrete.passes(line.intercept + 5e-17 * size, line.intercept)]


def _searched_lines(
    discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float, penalty: TransportPenalty
) -> list[DualLine]:
    cost = discrete.cost
    is_smooth = _downward_bend(discrete, side) < np.inf
    is_tame = is_smooth or discrete.structure.steepness(*discrete.extremes) is not None
    lines = knapsack_lines(discrete, side, potentials, multiplier, penalty) if discrete.has_knapsack else []
    if is_smooth and discrete.is_l1 and not cost.on_ranks and discrete.dimension <= RESOLUTION.risks:
        lines.append(lattice_line(discrete, side, potentials, multiplier))
    elif is_tame and discrete.dimension == 2 and (cost.separable or cost.euclidean):
        lines.append(grid_line(discrete, side, potentials, multiplier))
    return lines


def affine_line(discrete: DiscreteProblem, potentials: Array, multiplier: float) -> tuple[DualLine, Array]:
    """The line for a max-affine loss, and for each scenario the point at which its supremum is taken."""
    pieces = affine_pieces(discrete, "worst")
    assert pieces is not None
    slopes, intercepts = pieces
    totals = np.repeat(intercepts[:, None], len(discrete), axis=1)
    paid = np.zeros(len(discrete))
    targets = []
    for risk, order in enumerate(discrete.orders):
        places = discrete.places[order, risk]
        charge = (places, places, multiplier, float(discrete.cost.exponent))
        own_slopes, slope_of_piece = np.unique(slopes[:, risk], return_inverse=True)
        terms = np.outer(own_slopes, discrete.values[order, risk] - discrete.means[risk])
        best, where = _transform(terms - potentials[order, risk], *charge)
        # The smallest potential with the same transforms: as valid, and never dearer.
        paid[order] += (terms + _transform(-best, *charge)[0]).max(0)
        ranks = np.argsort(order)
        totals += best[:, ranks][slope_of_piece]
        targets.append((order[where[:, ranks]].astype(np.int32), slope_of_piece))
    suprema, chosen = Integrand(discrete, "worst").joined(totals)
    donors = np.column_stack([rows[of_piece[chosen], np.arange(len(discrete))] for rows, of_piece in targets])
    line = _line(discrete, paid + suprema, "transforms", multiplier, potentials=potentials)
    return line, discrete.combined(discrete.values, donors)


def _best_affine_line(
    discrete: DiscreteProblem, potentials: Array, multiplier: float, penalty: TransportPenalty
) -> DualLine:
    """The bound is convex in the multiplier, so walk from the learned one while it falls.

    That gains little after a full fit, but may halve the gap after a short or a penalised one.
    """
    best = affine_line(discrete, potentials, multiplier)[0]
    for factor in () if penalty.fixed_multiplier else (1.003, 1 / 1.003):
        while 1e-3 < factor < 1e3 and math.isfinite(best.multiplier * factor):
            line = affine_line(discrete, potentials, best.multiplier * factor)[0]
            if not line.bound(penalty) < best.bound(penalty):
                break
            best = line
            factor **= 2
    return best


def lattice_line(discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float) -> DualLine:
    """The best of the lines from the given potentials, and from the same with their tails worked out anew."""
    lattice = _Lattice(discrete, side, multiplier)
    given = [potentials[rows, risk] for risk, rows in enumerate(lattice.rows)]
    tried = [given, *(lattice.with_new_tails(given, share) for share in RESOLUTION.tails)]
    return min(map(lattice.line, tried), key=lambda line: line.intercept)


class _Lattice:
    """Some of each risk's values are nodes, and the potentials are made linear between them.

    The loss is at most its multilinear interpolant plus what its curvature allows. For that majorant each y_i of a
    best move is a node or x_i itself. So the supremum is convex in x_i between nodes, and at most the interpolant of
    its values on the lattice.
    """

    def __init__(self, discrete: DiscreteProblem, side: str, multiplier: float) -> None:
        self.discrete = discrete
        self.multiplier = multiplier
        self.integrand = Integrand(discrete, side)
        self.rows = [_node_rows(discrete, risk) for risk in range(discrete.dimension)]
        self.nodes = [discrete.values[rows, risk] for risk, rows in enumerate(self.rows)]
        bend = _downward_bend(discrete, side)
        sags = [bend / 8 * _widths(*pair) ** 2 for pair in zip(self.nodes, discrete.values.T, strict=True)]
        self.ceiling = _on_product(discrete, side, self.nodes) + reduce(np.add.outer, sags)

    def line(self, heights: list[Array]) -> DualLine:
        discrete = self.discrete
        potential = reduce(np.add.outer, heights)
        suprema = [self._suprema(piece - potential) + potential for piece in _pieces(discrete, self.ceiling)]
        at_scenarios = np.array([RegularGridInterpolator(self.nodes, each)(discrete.values) for each in suprema])
        risks = np.repeat(np.arange(discrete.dimension), self.ceiling.shape)
        evidence = {"risks": risks, "rows": np.concatenate(self.rows), "potentials": np.concatenate(heights)}
        return _line(discrete, self.integrand.joined(at_scenarios)[0], "lattice", self.multiplier, **evidence)

    def with_new_tails(self, heights: list[Array], share: float) -> list[Array]:
        """Beyond this share of each tail, the least potentials that draw no scenario away from the other nodes.

        Training seldom sees the far corners. A potential that is too low there tempts every scenario, while a higher
        one is paid by the tail alone.
        """
        discrete = self.discrete
        limits = discrete.quantiles(np.array([share, 1 - share])).T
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
        places = [self.discrete.places[rows, risk] for risk, rows in enumerate(self.rows)]
        return _separable_suprema(gains, [(each, each) for each in places], self.multiplier, 1.0)


def _node_rows(discrete: DiscreteProblem, risk: int) -> np.ndarray:
    """Rows with rising values, both ends among them. Steps even in (width² x mass)^⅓ make the mean error smallest."""
    count = min(int(RESOLUTION.points ** (1 / discrete.dimension)), RESOLUTION.nodes)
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


def grid_line(discrete: DiscreteProblem, side: str, potentials: Array, multiplier: float) -> DualLine:
    """Each risk's values are grouped into cells. On a pair of cells the loss is bounded, and so is the cost."""
    first, second = (_Cells(discrete, risk, potentials[:, risk]) for risk in (0, 1))
    if np.isfinite(bend := _downward_bend(discrete, side)):
        # Adding bend x |y - centre|² / 2 makes the function convex, and so largest at a corner.
        corners = [_on_product(discrete, side, [down, across]) for down in first.ends for across in second.ends]
        ceiling = np.max(corners, axis=0) + bend / 2 * np.add.outer(first.radii**2, second.radii**2)
    else:
        steepness = discrete.structure.steepness(*discrete.extremes)
        assert steepness is not None
        ceiling = _on_product(discrete, side, [first.centres, second.centres])
        ceiling += np.add.outer(steepness[0] * first.radii, steepness[1] * second.radii)
    gains = [piece - np.add.outer(first.least, second.least) for piece in _pieces(discrete, ceiling)]
    if discrete.cost.separable:
        charge = ([first.places, second.places], multiplier, float(discrete.cost.exponent))
        suprema = [_separable_suprema(gain, *charge)[first.of_row, second.of_row] for gain in gains]
    else:
        places = np.ascontiguousarray(discrete.places)
        suprema = [_euclidean_suprema(_pyramid(g), *first.places, *second.places, places, multiplier) for g in gains]
    paid = first.least[first.of_row] + second.least[second.of_row]
    influence = paid + Integrand(discrete, side).joined(np.array(suprema))[0]
    cells = np.column_stack([first.of_row, second.of_row]).astype(np.int16)
    return _line(discrete, influence, "grid", multiplier, potentials=potentials, cells=cells)


class _Cells:
    """Runs of one risk's sorted values. Steps even in sqrt(width x mass) make the mean width smallest."""

    def __init__(self, discrete: DiscreteProblem, column: int, potential: Array) -> None:
        order = discrete.orders[column]
        values, places = discrete.values[order, column], discrete.places[order, column]
        gaps = np.diff(values, prepend=values[0])
        effort = np.cumsum(np.sqrt(gaps * discrete.weights[order]))
        few = np.count_nonzero(gaps) < RESOLUTION.cells
        labels = np.cumsum(gaps > 0) if few else np.floor(effort / effort[-1] * (RESOLUTION.cells - 1))
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        ends = np.append(starts[1:], len(values)) - 1
        self.of_row = np.empty(len(values), dtype=int)
        self.of_row[order] = np.repeat(np.arange(len(starts)), ends - starts + 1)
        self.centres, self.radii = (values[starts] + values[ends]) / 2, (values[ends] - values[starts]) / 2
        self.ends = values[starts], values[ends]
        self.places = places[starts], places[ends]
        self.least = np.minimum.reduceat(potential[order], starts)  # The potential, made constant on each cell.


def _line(
    discrete: DiscreteProblem, influence: Array, kind: str, multiplier: float, **evidence: np.ndarray
) -> DualLine:
    intercept = float(discrete.weights @ influence)
    return DualLine(multiplier, intercept, influence, {"kind": kind, "multiplier": multiplier, **evidence})


def _downward_bend(discrete: DiscreteProblem, side: str) -> float:
    """How far the loss, negated for the best case, may curve downward. It is inf if that is not known."""
    lowest, highest = discrete.structure.curvature or (-np.inf, np.inf)
    return max(-lowest if side == "worst" else highest, 0.0)


def _on_product(discrete: DiscreteProblem, side: str, axes: list[Array]) -> Array:
    """The loss, negated for the best case, at every combination of these values of the risks."""
    points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
    return SIGNS[side] * shared_losses(discrete.loss, points.reshape(-1, len(axes))).reshape(points.shape[:-1])


def _pieces(discrete: DiscreteProblem, losses: Array) -> list[Array]:
    return [losses] if discrete.mass is None else [0 * losses, losses / discrete.mass]


def _separable_suprema(gains: Array, axes: list[tuple[Array, Array]], multiplier: float, exponent: float) -> Array:
    """For each cell of a product, the largest gain less the cost of reaching it. `axes` hold the cells' two ends."""
    for low, high in axes:  # Each round takes the first axis, and leaves it last.
        lines = np.ascontiguousarray(gains.reshape(len(low), -1).T)
        gains = _transform(lines, low, high, multiplier, exponent)[0].reshape(*gains.shape[1:], len(low))
    return gains


@compiled
def _transform(gains: Array, low: Array, high: Array, multiplier: float, exponent: float) -> tuple[Array, np.ndarray]:
    """For each row and each i, the largest gains[j] - multiplier x distance(i, j) ** exponent, and its j.

    The distance is that between the intervals from `low` to `high`, which ascend. The cost is convex, so the best j
    never falls as i rises. Each round solves the i midway between the solved ones, which takes n log n steps in all.
    """
    size = len(low)
    best = np.empty(gains.shape)
    where = np.empty(gains.shape, dtype=np.int64)
    for row in range(len(gains)):
        step = 1 << int(np.log2(size))
        while step:
            for i in range(step - 1, size, 2 * step):
                first = where[row, i - step] if i >= step else 0
                last = where[row, i + step] if i + step < size else size - 1
                top, at = -np.inf, first
                for j in range(first, last + 1):
                    gap = max(low[j] - high[i], low[i] - high[j], 0.0)
                    cost = gap if exponent == 1 else gap * gap if exponent == 2 else gap**exponent
                    if gains[row, j] - multiplier * cost > top:
                        top, at = gains[row, j] - multiplier * cost, j
                best[row, i], where[row, i] = top, at
            step //= 2
    return best, where


def _pyramid(gain: Array) -> Array:
    """Level l holds the maxima over squares of 2^l cells a side."""
    depth = (max(gain.shape) - 1).bit_length()
    levels = np.full((depth + 1, 2**depth, 2**depth), -np.inf)
    levels[0, : gain.shape[0], : gain.shape[1]] = gain
    for level in range(depth):
        side = 2 ** (depth - level - 1)
        levels[level + 1, :side, :side] = levels[level, : 2 * side, : 2 * side].reshape(side, 2, side, 2).max((1, 3))
    return levels


@compiled
def _euclidean_suprema(
    levels: Array, low0: Array, high0: Array, low1: Array, high1: Array, places: Array, multiplier: float
) -> Array:
    """For each place, the largest gain less multiplier x Euclidean distance, skipping squares that cannot hold it."""
    suprema = np.empty(len(places))
    stack = np.empty((4 * len(levels) + 4, 3), dtype=np.int64)
    winner = (0, 0, 0)
    for row in np.argsort(places[:, 0]):
        x0, x1, best, height = places[row, 0], places[row, 1], -np.inf, 2
        stack[0], stack[1] = (len(levels) - 1, 0, 0), winner  # A neighbour's winner is a good first guess.
        while height:
            height -= 1
            level, i, j = stack[height]
            if levels[level, i, j] <= best:
                continue
            gap0 = max(low0[i << level] - x0, x0 - high0[min((i + 1) << level, len(high0)) - 1], 0.0)
            gap1 = max(low1[j << level] - x1, x1 - high1[min((j + 1) << level, len(high1)) - 1], 0.0)
            bound = levels[level, i, j] - multiplier * np.sqrt(gap0 * gap0 + gap1 * gap1)
            if bound > best and level == 0:
                best, winner = bound, (0, i, j)
            elif bound > best:
                for child in range(4):
                    stack[height] = (level - 1, 2 * i + child // 2, 2 * j + child % 2)
                    height += 1
        suprema[row] = best
    return suprema
