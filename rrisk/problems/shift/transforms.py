"""Ceilings on a shift's c-transform (see `moves.transforms`) where no formula gives it outright.

| The payoff | Method |
|---|---|
| The best case of a maximum of affine pieces | `lowest_piece`: any mixture of the pieces lies below the payoff |
| Any, in one or two dimensions | `Grid`: branch and bound on its values, proven by a Lipschitz constant |
| Smooth, in any dimension | `under_parabola`: a parabola around a local maximum, proven by the curvature |

x is (n, d), and moves are in the units of the task's norm.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from rrisk.core.checks import Array
from rrisk.optimise.branch_and_bound import PlaneTree
from rrisk.optimise.multiplier import bisect
from rrisk.problems.moves.scenarios import without_outliers
from rrisk.problems.moves.task import Multipliers, length, unit
from rrisk.problems.moves.transforms import Pieces, best_gain, best_length, best_move
from rrisk.problems.shift.task import ShiftTask


@np.errstate(all="ignore")
def lowest_piece(pieces: Pieces, multipliers: Multipliers) -> tuple[Array, Array]:
    """As `Pieces.peak`, for the best case."""
    shares = mixtures(pieces, multipliers)
    pull = -shares @ pieces.slopes - multipliers.tilt
    ceilings = best_gain(length(pull), multipliers.cost, pieces.task.order) - (shares * pieces.levels).sum(1)
    return best_move(pieces.task, pull, multipliers.cost)[:, None], ceilings.clip(0)


@np.errstate(all="ignore")
def mixtures(pieces: Pieces, multipliers: Multipliers) -> Array:
    """Each scenario's best shares (n, k) of the pieces. Weight passes from the one that ends lowest to the highest."""
    task, levels, slopes = pieces
    cost, tilt = multipliers.for_rows(len(levels))
    shares = np.eye(len(slopes))[levels.argmax(1)]
    rows = np.arange(len(levels))
    for _ in range(300):
        pull = -shares[rows] @ slopes - tilt[rows]
        ends = levels[rows] + best_move(task, pull, cost[rows]) @ slopes.T
        uneven = ends.max(1) - (shares[rows] * ends).sum(1) > 1e-8 * task.size
        if not uneven.any():
            break
        rows, pull, ends = rows[uneven], pull[uneven], ends[uneven]
        up = ends.argmax(1)
        down = np.where(shares[rows] > 0, ends, math.inf).argmin(1)
        lead = levels[rows, up] - levels[rows, down]
        amount = _levelling(task.order, cost[rows], pull, slopes[up] - slopes[down], lead, shares[rows, down])
        shares[rows, up] += amount
        shares[rows, down] -= amount
    return shares


def _levelling(order: float, cost: Array, pull: Array, turn: Array, lead: Array, most: Array) -> Array:
    """How much weight to pass between two pieces, at most `most`, for them to end level."""
    square, cross, turning = (pull**2).sum(1), (pull * turn).sum(1), (turn**2).sum(1)
    if order == 2:
        return ((2 * cost * lead + cross) / turning).clip(0, most)

    def is_ahead(amount: Array) -> Array:
        steepness = np.sqrt((square - 2 * amount * cross + amount**2 * turning).clip(1e-300))
        return lead + best_length(steepness, cost, order) * (cross - amount * turning) / steepness > 0

    return bisect(is_ahead, np.zeros_like(most), most, 40)[1]


class Grid:
    """The payoff on `cells` cells along each axis: fine where the scenarios can go, and ever coarser from there."""

    def __init__(self, task: ShiftTask, cells: int) -> None:
        self.task = task
        columns = zip(task.whitened(task.scenarios.x).T, task.whitened(task.scenarios.typical).T, strict=True)
        axes = [_axis(points, typical, task, cells) for points, typical in columns]
        values = task.values(np.stack(np.meshgrid(*axes, indexing="ij"), -1) @ task.frame.T)
        self.axes = (axes[0], axes[1] if len(axes) > 1 else np.zeros(2))
        self.values = values if len(axes) > 1 else np.c_[values, values]
        self.lowest, self.highest = sorted(task.sign * end for end in task.structure.extremes or (-math.inf, math.inf))

    def peak(self, x: Array, multipliers: Multipliers, proven: bool = False) -> tuple[Array, Array]:
        """Moves to try (n, 5, d) and the ceilings. Ask for `proven` ones only at multipliers that the grid `covers`."""
        task = self.task
        cost, tilt = multipliers.for_rows(len(x))
        z, tilt = (np.pad(part, ((0, 0), (0, 2 - task.dimension))) for part in (task.whitened(x), tilt))
        unmoved = task.values(x)
        tree = self._with_slack if proven else self._plain
        tops, moves = tree.search(z, unmoved, cost, tilt, task.order, 1e-9 * task.size)
        # Where the cells are coarse, the Lipschitz constant alone says more.
        most = best_gain((task.lipschitz() or 0.0) + length(tilt), cost, task.order) if proven else math.inf
        return moves[..., : task.dimension], np.minimum(tops - unmoved, most)

    def covers(self, multipliers: Multipliers) -> bool:
        """Whether the payoff is known between the nodes, and no move beyond the last of them can pay."""
        task = self.task
        if (lipschitz := task.lipschitz()) is None or not np.isfinite(self.values).all():
            return False
        rate = multipliers.cost * task.longest ** (task.order - 1) - length(multipliers.tilt)
        return bool(np.min(rate) >= min(lipschitz, (self.highest - self.lowest) / task.longest))

    @cached_property
    def _plain(self) -> PlaneTree:
        return PlaneTree(self.axes, self.values, 0.0, self.highest)

    @cached_property
    def _with_slack(self) -> PlaneTree:
        """With room for whatever the payoff can do between the nodes."""
        task = self.task
        squares = (np.diff(self.axes[0])[:, None] ** 2 + np.diff(self.axes[1]) ** 2) / 4
        slack = (task.lipschitz() or 0.0) * np.sqrt(squares)
        if (curvature := task.structure.curvature) is not None:
            sag = max(0.0, *(-task.sign * end for end in curvature)) * np.linalg.norm(task.frame, 2) ** 2
            slack = np.minimum(slack, sag * squares / 2)
        return PlaneTree(self.axes, self.values, slack, self.highest)


def _axis(points: Array, typical: Array, task: ShiftTask, cells: int) -> Array:
    tail = cells // 16
    room = max(3 * task.length, task.spread / 4)
    # Drawn tails are far out and weigh next to nothing, so they make do with the coarse nodes.
    covered = points[task.scenarios.weights > 1e-4 / len(points)] if task.scenarios.drawn else points
    covered = without_outliers(covered[:, None])  # So does a value that is out of all scale.
    low = covered.min() - room
    high = covered.max() + room
    # A third of the inner nodes is spread evenly, and the rest follows the scenarios.
    centres = np.quantile(typical, (np.arange(64) + 0.5) / 64)
    knots = np.sort(np.r_[low, high, centres - room, centres + room])
    shares = (knots - low) / (high - low) + 2 * ((knots[:, None] - centres + room) / (2 * room)).clip(0, 1).mean(1)
    inner = np.interp(np.linspace(0, 3, cells - 2 * tail + 1), shares, knots)
    outer = np.geomspace(3 * (high - low) / cells, task.longest + np.ptp(points), tail)
    return np.r_[low - outer[::-1], inner, high + outer]


def bend_of(task: ShiftTask) -> float | None:
    """A bound M on the Hessian of the signed payoff, in the units of moves. Below the order 2 it is of no use."""
    if task.structure.curvature is None or task.order < 2:
        return None
    bend = max(task.sign * end for end in task.structure.curvature)
    stretches = np.linalg.svd(task.frame, compute_uv=False)
    return bend * float(stretches.max() if bend > 0 else stretches.min()) ** 2


def under_parabola(task: ShiftTask, bend: float, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
    """A local maximum u (n, 1, d) for each scenario, and the ceilings. They are inf where the proof fails.

    Around u, g(u + w) <= g(u) + ∇g(u) · w + M |w|² / 2. Less the multipliers' charge, that is a function of one length.
    At the order 2 its maximum is finite if M < 2 cost, and exceeds the net gain at u by |∇net(u)|² / (4 cost - 2 M).
    """
    cost = float(multipliers.cost)
    if cost <= 0 or (task.order == 2 and bend >= 2 * cost):
        return np.zeros_like(x)[:, None], np.full(len(x), math.inf)
    first = unit(task.slopes(x, np.zeros_like(x))[1] - multipliers.tilt) * 0.1 * task.length
    moves = task.ascend(x, first, multipliers)
    values, slopes = task.slopes(x, moves)
    level = values - task.values(x) - (slopes * moves).sum(1) + bend * length(moves) ** 2 / 2
    ceilings = level + _radial_peak(length(slopes - bend * moves - multipliers.tilt), bend, cost, task.order)
    return moves[:, None], np.where(_is_gradient(task, x, moves, values, slopes), ceilings.clip(0), math.inf)


def _radial_peak(pull: Array, bend: float, cost: float, order: float) -> Array:
    """No less than the maximum of pull t + bend t² / 2 - cost t ** order over t >= 0."""
    if order == 2:
        return pull**2 / (4 * cost - 2 * bend)
    far = np.maximum((2 * pull / cost) ** (1 / (order - 1)), (max(bend, 0) / cost) ** (1 / (order - 2)))
    low, high = bisect(lambda t: pull + bend * t > cost * order * t ** (order - 1), np.zeros_like(pull), far, 60)
    return pull * high + np.maximum(bend * low**2, bend * high**2) / 2 - cost * low**order


@np.errstate(invalid="ignore")
def _is_gradient(task: ShiftTask, x: Array, moves: Array, values: Array, slopes: Array) -> np.ndarray:
    """Autograd misses whatever a function detaches or rounds, and the proof rests on it. So compare a difference."""
    steps = 1e-3 * min(task.spread, task.length) * unit(np.random.default_rng(0).normal(size=moves.shape))
    error = np.abs(task.values(task.ends(x, moves + steps)) - values - (slopes * steps).sum(1))
    largest = max(map(abs, task.structure.curvature or ()))
    allowed = largest * length(steps @ task.frame.T) ** 2 / 2 + 1e-6 * length(slopes) * length(steps)
    # Rounding a point moves the value by the slope times that rounding.
    return error <= allowed + 1e-12 * (np.abs(values) + task.size) + 1e-15 * length(slopes) * length(task.whitened(x))
