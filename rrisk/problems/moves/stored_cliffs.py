"""Serves old releases only: the forward pass of the cliff layer that models and checkpoints of 0.1.0 may hold.

That release fitted corners and quadratic surfaces to the payoff's jumps, and sent a network's first head to the nearest
one that paid. Nothing fits them now, so the layer of a new network is empty, and passes its choices through.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from rrisk.problems.moves.ascent import merit, norm, picked
from rrisk.problems.moves.imitation import HEADS, Choices


class StoredCliffs(nn.Module):
    """`pieces` of high ground. From the low ground, a move to one pays up to the length in `reaches`."""

    reaches: Tensor
    order: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.pieces = nn.ModuleList()
        self.register_buffer("reaches", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("order", torch.ones((), dtype=torch.float64))

    def of_shift(self, choices: Choices, x: Tensor, frame: Tensor, factor: Tensor) -> Choices:
        if not self.pieces:
            return choices
        moves, reach = self._landing(torch.linalg.solve_triangular(frame.T, x.double(), upper=True, left=False), 1.0)
        return _with_first_head(choices, factor * moves, norm(moves) / reach)

    def of_martingale(self, choices: Choices, x: Tensor, length: Tensor) -> Choices:
        if not self.pieces:
            return choices
        moves, reach = (part.to(x.dtype) for part in self._landing(x.double(), length))
        learned = (1 + choices.outputs[:, 0, -1] / length[:, 0].to(x.dtype) / math.log(2)) / 2
        back = learned * torch.maximum(reach - norm(moves), 0.05 * reach)
        return _with_first_head(choices, torch.cat([moves, back[:, None]], 1), norm(moves) / reach)

    def _landing(self, z: Tensor, stretch: Tensor | float) -> tuple[Tensor, Tensor]:
        """The move to the piece that pays best, and its reach from the ground that a point stands on."""
        moves = torch.stack([piece(z) for piece in self.pieces], 1).nan_to_num(0.0, 0.0, 0.0)
        heights = (stretch * self.reaches) ** self.order
        rises = heights - (heights * (norm(moves) == 0)).amax(1, keepdim=True)
        column = merit(rises, norm(moves) ** self.order).argmax(1)
        return picked(moves, column), picked(rises, column).relu() ** (1 / self.order)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        """The pieces are as many, and as large, as the stored ones."""
        self.reaches = state_dict.get(prefix + "reaches", self.reaches).clone().to(self.order.device)
        starts = [f"{prefix}pieces.{index}." for index in range(len(self.reaches))]
        self.pieces = nn.ModuleList(_Piece(state_dict, start) for start in starts).to(self.order.device)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _with_first_head(choices: Choices, outputs: Tensor, share_of_reach: Tensor) -> Choices:
    room = (1 - share_of_reach).nan_to_num(-1.0).clamp_min(-1)
    logits = choices.logits + nn.functional.pad(20.0 * room[:, None], (0, HEADS))
    return Choices(torch.cat([outputs[:, None], choices.outputs[:, 1:]], 1), logits)


class _Piece(nn.Module):
    """Maps points (n, d) to the shortest moves that end `clearance` inside a set, by so many `steps` of a solver."""

    def __init__(self, state_dict: Mapping[str, Tensor], prefix: str) -> None:
        super().__init__()
        for key, tensor in state_dict.items():
            if key.startswith(prefix):
                self.register_buffer(key.removeprefix(prefix), tensor.contiguous().clone())
        # Read once, since a training step copies nothing to the host.
        self._steps = int(state_dict[prefix + "steps"])
        self._count = int(state_dict.get(prefix + "count", 0))

    def forward(self, z: Tensor) -> Tensor:
        return (self._to_corner if self._count else self._to_quadric)(z, **dict(self.named_buffers()))

    def _to_corner(self, z: Tensor, normals: Tensor, offsets: Tensor, clearance: Tensor, **_: Tensor) -> Tensor:
        """Into `count` of the half-spaces normals · z >= offsets, by accelerated projected ascent of the dual."""
        needs = offsets + clearance - z @ normals.T
        if self._count < len(offsets):
            needs = needs.masked_fill(needs > needs.kthvalue(self._count, 1, keepdim=True).values, -torch.inf)
        gram = normals @ normals.T
        weights = ahead = needs.relu()
        for step in range(self._steps):
            before = weights
            weights = (ahead + (needs - ahead @ gram) / gram.abs().sum(1)).relu()
            ahead = weights + step / (step + 3) * (weights - before)
        return weights @ normals

    def _to_quadric(self, z: Tensor, axes: Tensor, slope: Tensor, bends: Tensor, **parts: Tensor) -> Tensor:
        """To level + slope · u + bends · u² / 2 >= clearance, for u = (z - origin) @ axes, by Newton's method."""
        place = (z - parts["origin"]) @ axes
        slopes = slope + bends * place
        need = (parts["clearance"] - parts["level"] - (place * (slope + slopes)).sum(1) / 2).relu()[:, None]
        pole = 1 / bends.max().clamp_min(1e-30)
        t = torch.zeros_like(need)
        for _ in range(self._steps):
            shrink = 1 / (1 - t * bends)
            risen = t * (slopes.square() * (shrink + shrink**2)).sum(1, keepdim=True) / 2
            newton = t + (need - risen) / (slopes.square() * shrink**3).sum(1, keepdim=True).clamp_min(1e-30)
            t = torch.minimum(newton, t + 0.7 * (pole - t))
        return (t * slopes / (1 - t * bends)) @ axes.T
