"""The C-transform of any payoff in one or two dimensions, from its values on a grid."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.shift.exact.tree import Tree
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.task import Multipliers

CELLS = {1: 2**17, 2: 2**10}  # along each axis


class Grid:
    """Fine where the scenarios are and can go, and ever coarser from there out to the longest move."""

    def __init__(self, task: ShiftTask, cells: int | None = None) -> None:
        self.task = task
        columns = zip(task.whitened(task.scenarios.x).T, task.whitened(task.scenarios.typical).T, strict=True)
        axes = [_axis(points, typical, task, cells or CELLS[task.dimension]) for points, typical in columns]
        values = task.values(np.stack(np.meshgrid(*axes, indexing="ij"), -1) @ task.frame.T)
        self.axes = (axes[0], axes[1] if len(axes) > 1 else np.zeros(2))
        self.values = values if len(axes) > 1 else np.c_[values, values]
        extremes = task.payoff.extremes()
        self.highest = math.inf if extremes is None else max(task.sign * end for end in extremes)

    def moves(self, x: Array, multipliers: Multipliers) -> Array:
        """Moves to try, of shape (n, 5, d)."""
        return self._search(self._plain, x, multipliers)[1][..., : self.task.dimension]

    def ceilings(self, x: Array, multipliers: Multipliers) -> tuple[Array, bool]:
        """The most that each scenario can gain net of the multipliers, and whether that is proven."""
        proven = self._covers(multipliers)
        return self._search(self._safe if proven else self._plain, x, multipliers)[0] - self.task.values(x), proven

    @cached_property
    def _plain(self) -> Tree:
        return Tree(self.axes, self.values, 0.0, self.highest)

    @cached_property
    def _safe(self) -> Tree:
        """With room for whatever the payoff can do between the nodes."""
        task = self.task
        squares = (np.diff(self.axes[0])[:, None] ** 2 + np.diff(self.axes[1]) ** 2) / 4
        slack = (task.lipschitz() or 0.0) * np.sqrt(squares)
        if (curvature := task.payoff.curvature()) is not None:
            bend = max(0.0, *(-task.sign * end for end in curvature)) * np.linalg.norm(task.frame, 2) ** 2
            slack = np.minimum(slack, bend * squares / 2)
        return Tree(self.axes, self.values, slack, self.highest)

    def _covers(self, multipliers: Multipliers) -> bool:
        """Whether the payoff is known between the nodes, and no move beyond the last of them can pay."""
        task = self.task
        lipschitz = self.task.lipschitz()
        if lipschitz is None or not np.isfinite(self.values).all():
            return False
        rate = multipliers.cost * task.longest ** (task.order - 1) - np.linalg.norm(multipliers.tilt, axis=-1)
        extremes = task.payoff.extremes() or (0.0, math.inf)
        return bool(np.min(rate) >= min(lipschitz, (extremes[1] - extremes[0]) / task.longest))

    def _search(self, tree: Tree, x: Array, multipliers: Multipliers) -> tuple[Array, Array]:
        cost, tilt = multipliers.for_rows(len(x))
        z, tilt = (np.pad(part, ((0, 0), (0, 2 - x.shape[1]))) for part in (self.task.whitened(x), tilt))
        return tree.search(z, self.task.values(x), cost, tilt, self.task.order, 1e-9 * self.task.size)


def _axis(points: Array, typical: Array, task: ShiftTask, cells: int) -> Array:
    tail = cells // 16
    room = max(3 * task.length, task.spread / 4)
    # Drawn tails are far out and weigh next to nothing, so they make do with the coarse nodes.
    covered = points[task.scenarios.weights > 1e-4 / len(points)] if task.scenarios.drawn else points
    low = covered.min() - room
    high = covered.max() + room
    # A third of the inner nodes is spread evenly, and the rest follows the scenarios.
    centres = np.quantile(typical, (np.arange(64) + 0.5) / 64)
    knots = np.sort(np.r_[low, high, centres - room, centres + room])
    shares = (knots - low) / (high - low) + 2 * ((knots[:, None] - centres + room) / (2 * room)).clip(0, 1).mean(1)
    inner = np.interp(np.linspace(0, 3, cells - 2 * tail + 1), shares, knots)
    outer = np.geomspace(3 * (high - low) / cells, task.longest + np.ptp(points), tail)
    return np.r_[low - outer[::-1], inner, high + outer]
