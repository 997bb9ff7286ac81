"""A model of a function's high ground, as pieces whose nearest points need no call of the function.

A network that gives moves directly misses a cliff by a few per cent of a move, and then earns nothing. One that knows
the cliff lands just beyond it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from rrisk.search.climbing import merit
from rrisk.search.sites import norm, picked


class Piece(nn.Module):
    """Maps points (n, d) to the shortest moves that end `clearance` inside a set, by so many `steps` of a solver."""

    parts: ClassVar[tuple[str, ...]]
    clearance: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name in (*self.parts, "clearance", "steps"):
            self.register_buffer(name, tensors[name].contiguous().clone())
        self._steps = int(tensors["steps"])  # Read once, since a training step copies nothing to the host.

    def changed(self, **tensors: Tensor) -> Piece:
        return type(self)(**{**self.state_dict(), **tensors})


class Corner(Piece):
    """The points within at least `count` of the half-spaces `normals` · z >= `offsets`."""

    parts = ("normals", "offsets", "count")
    normals: Tensor
    offsets: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__(**tensors)
        self._count = int(tensors["count"])

    def forward(self, z: Tensor) -> Tensor:
        """Accelerated projected ascent of the dual. Its first step is exact if the faces are at right angles."""
        needs = self.offsets + self.clearance - z @ self.normals.T
        if self._count < len(self.offsets):
            needs = needs.masked_fill(needs > needs.kthvalue(self._count, 1, keepdim=True).values, -torch.inf)
        gram = self.normals @ self.normals.T
        rate = 1 / gram.abs().sum(1)
        weights = ahead = needs.relu()
        for step in range(self._steps):
            before = weights
            weights = (ahead + rate * (needs - ahead @ gram)).relu()
            ahead = weights + step / (step + 3) * (weights - before)
        return weights @ self.normals


class Curve(Piece):
    """The points at which `level` + `slope` · u + `bends` · u² / 2 is not negative, for u = (z - `origin`) @ `axes`."""

    parts = ("origin", "axes", "level", "slope", "bends")
    origin: Tensor
    axes: Tensor
    level: Tensor
    slope: Tensor
    bends: Tensor

    def depth_and_slopes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The quadratic, and its gradient along the `axes`."""
        place = (z - self.origin) @ self.axes
        slopes = torch.addcmul(self.slope, self.bends, place)
        return self.level + (place * (self.slope + slopes)).sum(1) / 2, slopes

    def forward(self, z: Tensor) -> Tensor:
        """The move is t times the gradient at its end, and Newton's method finds t (Moré and Sorensen, 1983)."""
        depth, slopes = self.depth_and_slopes(z)
        need = (self.clearance - depth).relu()[:, None]
        squares = slopes.square()
        pole = 1 / self.bends.max().clamp_min(1e-30)
        t = torch.zeros_like(need)
        for _ in range(self._steps):
            shrink = 1 / (1 - t * self.bends)
            shrunk = squares * shrink
            twice = shrunk * shrink
            risen = t * (shrunk + twice).sum(1, keepdim=True) / 2
            newton = t + (need - risen) / (twice * shrink).sum(1, keepdim=True).clamp_min(1e-30)
            t = torch.minimum(newton, t + 0.7 * (pole - t))
        return (t * slopes / (1 - t * self.bends)) @ self.axes.T


class Landing(NamedTuple):
    """For n points: `moves` (n, d) onto higher ground, which pay if they are shorter than their `reach` (n)."""

    moves: Tensor
    reach: Tensor


class Cliffs(nn.Module):
    """`pieces` of high ground. From the low ground, a move to one pays up to the length in `reaches`."""

    reaches: Tensor
    order: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.pieces = nn.ModuleList()
        self.register_buffer("reaches", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("order", torch.ones((), dtype=torch.float64))

    def __len__(self) -> int:
        return len(self.pieces)

    def keep(self, pieces: Sequence[Piece], reaches: Tensor, order: float) -> None:
        device = self.order.device
        self.pieces = nn.ModuleList(pieces).to(device)
        self.reaches = reaches.to(device)
        self.order = self.order.new_tensor(order)

    def forward(self, z: Tensor, stretch: Tensor | float = 1.0) -> Landing:
        """The move to the piece that pays best, with all reaches times `stretch` (n, 1)."""
        moves = torch.stack([piece(z) for piece in self.pieces], 1).nan_to_num(0.0, 0.0, 0.0)
        column, reach = best_piece(norm(moves), stretch * self.reaches, self.order)
        return Landing(picked(moves, column), reach)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        """The pieces are as many, and as large, as the stored ones."""
        if prefix + "reaches" in state_dict:
            pieces = []
            for index in range(len(state_dict[prefix + "reaches"])):
                start = f"{prefix}pieces.{index}."
                own = {key.removeprefix(start): part for key, part in state_dict.items() if key.startswith(start)}
                pieces.append((Corner if "normals" in own else Curve)(**own))
            self.keep(pieces, state_dict[prefix + "reaches"].clone(), 1.0)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def best_piece(distances: Tensor, reaches: Tensor, order: Tensor | float) -> tuple[Tensor, Tensor]:
    """From the `distances` (n, m) to the pieces, the best one, and its reach from the ground that a point stands on."""
    heights = reaches**order
    rises = heights - (heights * (distances == 0)).amax(1, keepdim=True)
    column = merit(rises, distances**order).argmax(1)
    return column, picked(rises, column).relu() ** (1 / order)
