"""Two-point kernels along a line, from the payoff's values alone, so that kinks, jumps and flat parts do no harm."""

from __future__ import annotations

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.martingale.task import Kernels, MartingaleTask, require_finite

ZOOMS = 7
PROBED_ROWS = 64


def reach(task: MartingaleTask, x: Array, directions: Array) -> float:
    """About the longest move that can pay: where the payoff last beats its tangent by a quarter of the cost."""
    probed = x[
        np.argsort(task.values(x), kind="stable")[np.linspace(0, len(x) - 1, min(len(x), PROBED_ROWS)).astype(int)]
    ]
    directions = np.concatenate([directions[:4], -directions[:4]])
    values = task.values(probed)[:, None]
    tangents = task.slopes(probed) @ directions.T
    for distance in (np.abs(x).mean() or 1.0) * 2.0 ** np.arange(16, -30, -1):
        points = probed[:, None] + distance * directions
        with np.errstate(all="ignore"):
            excess = task.values(points) - values - distance * tangents
            pays = excess > task.cost(distance) / 4 + 1e-12 * (np.abs(values) + distance * np.abs(tangents))
        if (pays & (points >= 0).all(-1) if task.nonnegative else pays).any():
            return 2 * float(distance)
    return 0.0


def best_on_line(task: MartingaleTask, x: Array, direction: Array, distances: Array, zooms: int = ZOOMS) -> Kernels:
    """The best pair among `distances` (n, g; positive and rising) on either side of x, refined by zooming in."""
    sides = np.stack([-direction, direction], 1)
    grid = np.broadcast_to(distances[:, None], (len(x), 2, distances.shape[1]))
    if task.nonnegative:
        room = np.divide(x[:, None], -sides, out=np.full(sides.shape, np.inf), where=sides < 0).min(-1, keepdims=True)
        grid = np.minimum(grid, room.min(1, keepdims=True) if task.kernel == "coin_flip" else room)
    for _ in range(zooms + 1):
        gains = _gains(task, x, sides, grid)
        index = np.stack([gains.sum(1).argmax(1)] * 2, 1) if task.kernel == "coin_flip" else _best_chord(grid, gains)
        around = np.take_along_axis(grid, np.clip(index[..., None] + [-1, 0, 1], 0, grid.shape[-1] - 1), -1)
        grid = around @ (np.array([[3, 2, 1, 0, 0, 0, 0], [0, 1, 2, 3, 2, 1, 0], [0, 0, 0, 0, 1, 2, 3]]) / 3)
    return Kernels.between(around[:, 0, 1], around[:, 1, 1], direction)


def grid_ceiling(task: MartingaleTask, x: Array, hedge: Array, radius: float, lipschitz: float, cells: int) -> Array:
    """In one dimension, the most that a kernel within `radius` gains, by a grid with a Lipschitz margin."""
    sides = np.broadcast_to([[-1.0], [1.0]], (len(x), 2, 1))
    distances = np.linspace(0, radius, cells + 1)
    grid = np.tile(distances, (len(x), 2, 1))
    if task.nonnegative:
        grid[:, : 2 if task.kernel == "coin_flip" else 1] = np.minimum(distances, x)[:, None]
    hedged = _gains(task, x, sides, grid) - hedge[:, None] * sides * grid
    # In a cell, the payoff is at most L * width / 2 above its chord, and the cost's sag is bounded by its end slopes.
    sag = np.diff(task.cost_slope(distances[:, None])[:, 0]).max() / 4
    peak = hedged.mean(1).max(1) if task.kernel == "coin_flip" else hedged.max((1, 2))
    return peak + (lipschitz / 2 + sag) * radius / cells


def _gains(task: MartingaleTask, x: Array, sides: Array, grid: Array) -> Array:
    points = x[:, None, None] + grid[..., None] * sides[:, :, None]
    values = task.values(points.clip(0) if task.nonnegative else points)
    require_finite(values, points)
    return values - task.values(x)[:, None, None] - task.cost(grid)


def _best_chord(grid: Array, gains: Array) -> np.ndarray:
    """The indices of the chord that is highest at zero: each end in turn pivots about the other."""
    rows = np.arange(len(grid))
    index = gains.argmax(2)
    for _ in range(30):
        before = index.copy()
        for fixed, free in ((0, 1), (1, 0)):
            pivot = (rows, fixed, index[:, fixed])
            span = np.maximum(grid[:, free] + grid[pivot][:, None], 1e-150)
            index[:, free] = ((gains[:, free] - gains[pivot][:, None]) / span).argmax(1)
        if np.array_equal(before, index):
            break
    return index
