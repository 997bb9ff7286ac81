"""What is searched: at each point z, the move u that maximises height(z + u) - cost |u| ** order - tilt · u."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

BLOCK_NUMBERS = 2**18
# A move is held for each of these multiples of the cost, so that nearby costs need no new search.
COST_FACTORS = (0.6, 1.0, 1.6)


@dataclass(frozen=True)
class Landscape:
    """A `function` from points (..., d) to heights (...), with the rough sizes that free the search from the units.

    They are the `spread` of the points, the `length` of a move and the `size` of a mean net gain. No move is longer
    than `longest`.
    """

    function: Callable[[Tensor], Tensor]
    order: float
    spread: float
    length: float
    size: float
    longest: float

    @torch.no_grad()
    def heights(self, points: Tensor) -> Tensor:
        """-inf where the function is undefined."""
        flat = points.reshape(-1, points.shape[-1])
        if not len(flat):
            return points.new_zeros(points.shape[:-1])
        found = torch.cat([self.function(block) for block in flat.split(rows_for(flat.shape[1]))])
        return found.nan_to_num(-math.inf, math.inf, -math.inf).reshape(points.shape[:-1])

    def heights_and_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A slope is 0 where there is none."""
        if not len(points):
            return self.heights(points), points
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            found = self.function(leaf)
            slopes = torch.zeros_like(points)
            if found.requires_grad:
                slopes = torch.autograd.grad(found.sum(), leaf, materialize_grads=True)[0].nan_to_num(0, 0, 0)
        return found.detach().nan_to_num(-math.inf, math.inf, -math.inf), slopes


@dataclass(frozen=True)
class Sites:
    """Points `z` (n, d) at the heights `base`, with the price of moving them. Moves are (n, d) or (n, k, d)."""

    land: Landscape
    cost: float
    z: Tensor
    base: Tensor
    tilt: Tensor

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Tensor | slice) -> Sites:
        return replace(self, z=self.z[rows], base=self.base[rows], tilt=self.tilt[rows])

    def gain(self, moves: Tensor) -> Tensor:
        if moves.ndim == 2:
            return self.land.heights(self.z + moves) - self.base
        step = rows_for(moves.shape[1] * moves.shape[2])
        blocks = zip(self.z.split(step), moves.split(step), strict=True)
        return torch.cat([self.land.heights(z[:, None] + block) for z, block in blocks]) - self.base[:, None]

    def price(self, moves: Tensor, factor: float | Tensor = 1.0) -> Tensor:
        """With the cost times `factor`."""
        tilt = self.tilt if moves.ndim == 2 else self.tilt[:, None]
        return factor * self.cost * norm(moves) ** self.land.order + (moves * tilt).sum(-1)

    def net(self, moves: Tensor) -> Tensor:
        return self.gain(moves) - self.price(moves)

    def ideal(self, slopes: Tensor) -> Tensor:
        """The best move if the height had these slopes everywhere."""
        order = self.land.order
        if order == 1:
            return torch.zeros_like(slopes)
        pull = slopes - self.tilt
        length = (norm(pull) / (self.cost * order)) ** (1 / (order - 1))
        return unit(pull) * length.clamp_max(self.land.longest)[:, None]


class Held(NamedTuple):
    """For each site and each of the `COST_FACTORS`, the best move so far (n, 3, d) and its gain (n, 3)."""

    moves: Tensor
    gains: Tensor

    @classmethod
    def nothing(cls, sites: Sites) -> Held:
        shape = (len(sites), len(COST_FACTORS))
        return cls(sites.z.new_zeros(*shape, sites.z.shape[1]), sites.z.new_zeros(shape))

    @property
    def boldest(self) -> Tensor:
        """The move at the lowest cost, which may pay at the true one once it has been shortened."""
        return self.moves[:, 0]

    def best(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The best of the moves at the sites' cost, and its net gain, which may be below that of staying."""
        net, column = (self.gains - sites.price(self.moves)).max(1)
        return picked(self.moves, column), net

    def offer(self, sites: Sites, moves: Tensor, rows: Tensor | slice = slice(None)) -> None:
        """Keep those of the moves, one for each of the `rows`, that are better."""
        sites = sites[rows]
        factors = moves.new_tensor(COST_FACTORS)
        gains = sites.gain(moves)[:, None]
        held_moves = self.moves[rows]
        held_gains = self.gains[rows]
        better = gains - sites.price(moves[:, None], factors) > held_gains - sites.price(held_moves, factors)
        self.moves[rows] = torch.where(better[..., None], moves[:, None], held_moves)
        self.gains[rows] = torch.where(better, gains, held_gains)


def rows_for(numbers_per_row: int) -> int:
    """How many rows to work on at once, so that memory stays flat."""
    return max(BLOCK_NUMBERS // numbers_per_row, 1)


def where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def picked(options: Tensor, column: Tensor) -> Tensor:
    """From options (n, k, ...), each row's `column`."""
    return options[torch.arange(len(options), device=options.device), column]


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1)


def unit(vectors: Tensor) -> Tensor:
    return vectors / norm(vectors).clamp_min(1e-300)[..., None]
