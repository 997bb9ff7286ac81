"""The problem at each scenario, in torch on the fit's device, and the ways to climb towards its solution.

    at the origin z, maximise the net gain  height(z + u) - height(z) - cost |u| ** order - tilt · u  over moves u

The height is the signed payoff. Points are (n, d) and moves (n, d) or (n, k, d), all in the units of moves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.moves.task import Multipliers, Task, with_slopes
from rrisk.training.ranks import work_device


@dataclass(frozen=True)
class Origins:
    """Points `z` at the heights `base`, with the price of moving them."""

    task: Task
    cost: float
    z: Tensor
    base: Tensor
    tilt: Tensor

    @classmethod
    def of(cls, task: Task, x: Array, multipliers: Multipliers) -> Origins:
        z = on_device(task.whitened(x))
        return cls(task, 0.0, z, on_device(task.values(x)), z).priced(multipliers)

    def priced(self, multipliers: Multipliers) -> Origins:
        return replace(self, cost=float(multipliers.cost), tilt=on_device(multipliers.tilt).expand(self.z.shape))

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Tensor | slice) -> Origins:
        return replace(self, z=self.z[rows], base=self.base[rows], tilt=self.tilt[rows])

    def gain(self, moves: Tensor) -> Tensor:
        if moves.ndim == 2:
            return heights(self.task, self.z + moves) - self.base
        step = rows_for(moves.shape[1] * moves.shape[2])
        blocks = zip(self.z.split(step), moves.split(step), strict=True)
        return torch.cat([heights(self.task, z[:, None] + block) for z, block in blocks]) - self.base[:, None]

    def price(self, moves: Tensor, factor: float | Tensor = 1.0) -> Tensor:
        """With the cost times `factor`."""
        tilt = self.tilt if moves.ndim == 2 else self.tilt[:, None]
        return factor * self.cost * norm(moves) ** self.task.order + (moves * tilt).sum(-1)

    def net(self, moves: Tensor) -> Tensor:
        return self.gain(moves) - self.price(moves)

    def ideal(self, slopes: Tensor) -> Tensor:
        """The best move if the height had these slopes everywhere."""
        order = self.task.order
        if order == 1:
            return torch.zeros_like(slopes)
        pull = slopes - self.tilt
        length = (norm(pull) / (self.cost * order)) ** (1 / (order - 1))
        return unit(pull) * length.clamp_max(self.task.longest)[:, None]


@torch.no_grad()
def heights(task: Task, points: Tensor) -> Tensor:
    """Of points (..., d), with -inf where no model may go."""
    flat = points.reshape(-1, points.shape[-1])
    if not len(flat):
        return points.new_zeros(points.shape[:-1])
    found = torch.cat([task.height(block) for block in flat.split(rows_for(flat.shape[1]))])
    return found.nan_to_num(-math.inf, math.inf, -math.inf).reshape(points.shape[:-1])


def heights_and_slopes(task: Task, points: Tensor) -> tuple[Tensor, Tensor]:
    return with_slopes(task.height, points) if len(points) else (heights(task, points), points)


def ascend(
    origins: Origins, moves: Tensor, tolerance: float = 1e-7, first_step: float = 0.3, most_steps: int = 80
) -> Tensor:
    """Climb from each move to a local maximum of its net gain, within `tolerance` of the typical one.

    The first step is at most that share of the move's length. A move on flat ground stays where it is.
    """
    task = origins.task
    order = task.order

    def net(origins: Origins, moves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        there, slopes = heights_and_slopes(task, origins.z + moves)
        pull = order * origins.cost * norm(moves)[:, None] ** (order - 1) * unit(moves) + origins.tilt
        return there - origins.price(moves), slopes - pull, slopes

    moves = moves.clone()
    rows = torch.arange(len(origins), device=moves.device)
    value, slope, ground = net(origins, moves)
    heading = slope
    lengths = norm(moves).clamp_min(0.01 * task.length)
    # On a plane, the cost's own curvature would give the step.
    newton = norm(slope) / (origins.cost * order * max(order - 1, 0.01) * lengths ** (order - 2))
    step = torch.minimum(newton, first_step * torch.where(norm(moves) > 0, lengths, task.length)) * (norm(ground) > 0)
    for _ in range(most_steps):
        going = (step * norm(slope) > tolerance * task.size) & value.isfinite() & (norm(moves[rows]) < task.longest)
        kept = where(going)
        if not len(kept):
            break
        rows, value, slope, heading, step = (part[kept] for part in (rows, value, slope, heading, step))
        direction = unit(heading)
        before = moves[rows]
        trial = before + step[:, None] * direction
        there, new_slope, _ = net(origins[rows], trial)
        better = there > value
        moves[rows] = torch.where(better[:, None], trial, before)
        bend = ((slope - new_slope) * direction).sum(1)
        secant = norm(new_slope) / torch.maximum(bend, 1e-300 + norm(new_slope) / 3)
        value = torch.where(better, there, value)
        slope = torch.where(better[:, None], new_slope, slope)
        heading = torch.where(better[:, None], new_slope, _along_ridge(heading, new_slope, slope))
        step = step * torch.where(better, secant.clamp_min(0.02), 0.4)
    return moves


def promising(origins: Origins, options: Tensor) -> Tensor:
    """Of each origin's moves (n, k, d) the one with the best net gain. If none pays, that which comes closest to it."""
    return picked(options, merit(origins.gain(options), origins.price(options)).argmax(1))


def merit(gains: Tensor, prices: Tensor) -> Tensor:
    """The net gain if that is positive. Else the share of the price that the gain leaves unpaid, negated."""
    net = gains - prices
    return torch.where(net > 0, net, net / prices.abs().clamp_min(1e-300) - (gains <= 0).to(net.dtype))


def along_axes(origins: Origins, moves: Tensor, tried: Tensor) -> Tensor:
    """Give each coordinate of the moves in turn its opposite, or one of the values `tried` (k, d), where that pays.

    A sum over factors has a local maximum for each combination of theirs, and this changes one at a time.
    """
    moves = moves.clone()
    net = origins.net(moves)
    for axis in range(moves.shape[1]):
        options = moves[:, None].repeat(1, len(tried) + 1, 1)
        options[:, 0, axis] = -moves[:, axis]
        options[:, 1:, axis] = tried[:, axis]
        best, column = origins.net(options).max(1)
        moves = torch.where((best > net)[:, None], picked(options, column), moves)
        net = torch.maximum(best, net)
    return moves


def _along_ridge(heading: Tensor, beyond: Tensor, slope: Tensor) -> Tensor:
    """After a failed step, the shortest vector between the two gradients, which climbs on both sides of a kink."""
    gap = heading - beyond
    share = ((heading * gap).sum(1) / gap.square().sum(1).clamp_min(1e-300)).clamp(0, 1)
    between = heading - share[:, None] * gap
    return torch.where((norm(between) > 1e-3 * norm(slope))[:, None], between, slope)


def on_device(array: Array) -> Tensor:
    return torch.as_tensor(np.require(array, np.float64, ["C", "W"]), device=work_device())


def rows_for(numbers_per_row: int) -> int:
    """How many rows to work on at once, so that they stay in the processor's cache."""
    return max(2**18 // numbers_per_row, 1)


def where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def picked(options: Tensor, column: Tensor) -> Tensor:
    """From options (n, k, ...), each row's `column`."""
    return options[torch.arange(len(options), device=options.device), column]


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1)


def unit(vectors: Tensor) -> Tensor:
    return vectors / norm(vectors).clamp_min(1e-300)[..., None]
