"""Shift fields: modules that map scenarios (n, d) to their moves, both in the user's units."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.problems.moves.imitation import Choices, GatedHeads
from rrisk.problems.moves.repair import MoveNetwork, Repair
from rrisk.problems.moves.stored_cliffs import StoredCliffs
from rrisk.problems.shift.task import ShiftTask
from rrisk.training.networks import MLP
from rrisk.training.settings import NetworkFactory


class Field(MoveNetwork):
    """`moves` gives the moves in the units of the problem's norm, which `frame` turns into the user's."""

    frame: Tensor
    offset: Tensor
    length: Tensor

    def __init__(self, dimension: int, **spec: Any) -> None:
        super().__init__(dimension=dimension, **spec)
        self.register_buffer("frame", torch.eye(dimension, dtype=torch.float64))
        self.register_buffer("offset", torch.zeros(dimension, dtype=torch.float64))
        self.register_buffer("length", torch.ones((), dtype=torch.float64))

    def shape(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def moves(self, x: Tensor) -> Tensor:
        return self.length * self.shape(x) - self.offset

    def offer(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The moves if every scenario moves, and the log of each one's odds of moving, if it may stay."""
        return self.moves(x), None

    def offered(self, task: ShiftTask, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The field's norm is not the task's if it was trained on another standardised reference."""
        moves, odds = self.offer(x)
        conversion = self.frame.T @ self.frame.new_tensor(np.linalg.inv(task.frame).T)
        return (moves @ conversion)[:, None], torch.ones_like(x[:, :1]), odds

    def forward(self, x: Tensor) -> Tensor:
        return (self.moves(x.double()) @ self.frame.T).to(x.dtype)

    @torch.no_grad()
    def absorb(self, repair: Repair, task: ShiftTask) -> None:
        """Make the repair a part of the field, whose moves are then admissible for the task."""
        mean = task.frame @ np.broadcast_to(repair.mean, task.dimension)
        self.offset.add_(self.offset.new_tensor(np.linalg.solve(self.frame.cpu().numpy(), mean))).mul_(repair.factor)
        self.length.mul_(repair.factor)


class NetworkField(Field, kind="shift.network"):
    """A feed-forward network. The `published` one has ReLU units; the other is what earlier releases trained."""

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        dimension: int,
        side: str,
        at: dict[str, float],
        width: int,
        depth: int,
        published: bool,
        network: NetworkFactory | None = None,
    ) -> None:
        super().__init__(dimension, side=side, at=at, width=width, depth=depth, published=published, network=network)
        self.layers = self.layers_for(dimension, dimension, MLP(width, depth, "relu" if published else "silu")).float()
        self.register_buffer("centre", torch.zeros(dimension, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(dimension, dtype=torch.float64))

    def shape(self, x: Tensor) -> Tensor:
        return self.layers(((x - self.centre) / self.spread).float()).double()


class ChoosingField(Field, kind="shift.choosing"):
    """The move of the likeliest head, where its odds against staying pass the `threshold`."""

    centre: Tensor
    spread: Tensor
    threshold: Tensor
    factor: Tensor

    def __init__(
        self,
        dimension: int,
        side: str,
        at: dict[str, float],
        width: int,
        depth: int,
        network: NetworkFactory | None = None,
    ) -> None:
        super().__init__(dimension, side=side, at=at, width=width, depth=depth, network=network)
        body = self.layers_for(dimension, GatedHeads.outputs_for(dimension), MLP(width, depth))
        self.chooser = GatedHeads(body, dimension, dimension, network is None).float()
        self.cliffs = StoredCliffs()
        self.register_buffer("centre", torch.zeros(dimension, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(dimension, dtype=torch.float64))
        self.register_buffer("threshold", torch.zeros((), dtype=torch.float64))
        self.register_buffer("factor", torch.ones((), dtype=torch.float64))

    @property
    def layers(self) -> nn.Module:
        return self.chooser.body

    @torch.no_grad()
    def calibrate(self, x: Array, length: float) -> None:
        self.centre.copy_(torch.tensor(x.mean(0)))
        self.spread.copy_(torch.tensor(np.where(np.ptp(x, axis=0) > 0, x.std(0), np.abs(x[0]) + (x[0] == 0))))
        self.length.fill_(length / x.shape[1] ** 0.5)
        self.chooser.calibrate((torch.tensor(x) - self.centre) / self.spread)

    def choices(self, x: Tensor) -> Choices:
        outputs, logits = self.chooser(((x - self.centre) / self.spread).float())
        choices = Choices(self.length * outputs.double(), logits.double())
        return self.cliffs.of_shift(choices, x, self.frame, self.factor)

    def offer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.choices(x).likeliest()

    def moves(self, x: Tensor) -> Tensor:
        moves, odds = self.offer(x)
        return moves * (odds > self.threshold)[:, None] - self.offset

    def absorb(self, repair: Repair, task: ShiftTask) -> None:
        self.threshold.fill_(repair.threshold)
        self.factor.mul_(repair.factor)
        self.offset.zero_()  # It is no part of what this field offers.
        super().absorb(repair, task)


class Portfolio(Field, kind="shift.portfolio"):
    """Cash plus calls or digitals. It is trained by its levels at the strikes, which hardly interact."""

    strikes: Tensor

    def __init__(self, dimension: int, side: str, at: dict[str, float], instrument: str, size: int) -> None:
        super().__init__(dimension, side=side, at=at, instrument=instrument, size=size)
        self.levels = nn.Parameter(torch.zeros(size + 1, dtype=torch.float64))
        self.register_buffer("strikes", torch.zeros(size, dtype=torch.float64))

    def knots(self) -> Array:
        """Where the levels are taken: for calls at the strikes and one step beyond, for digitals between them."""
        strikes = self.strikes.cpu().numpy()
        step = np.diff(strikes).mean() if len(strikes) > 1 else abs(strikes[0]) / 10 or 1.0
        edges = np.r_[strikes[0] - step, strikes, strikes[-1] + step]
        return edges[1:] if self.spec["instrument"] == "call" else (edges[1:] + edges[:-1]) / 2

    def holdings(self) -> tuple[Tensor, Tensor]:
        """The cash and the quantity at each strike, before `length`, `offset` and `frame`."""
        if self.spec["instrument"] == "digital":
            return self.levels[0], self.levels.diff()
        steps = self.strikes.diff()
        last = steps.mean() if len(steps) else self.strikes[0].abs() / 10 + (self.strikes[0] == 0)
        slopes = self.levels.diff() / torch.cat([steps, last[None]])
        return self.levels[0], slopes.diff(prepend=slopes.new_zeros(1))

    def payoffs(self, x: Tensor) -> Tensor:
        return (x - self.strikes).relu() if self.spec["instrument"] == "call" else (x >= self.strikes).double()

    def shape(self, x: Tensor) -> Tensor:
        cash, quantities = self.holdings()
        return cash + self.payoffs(x) @ quantities[:, None]
