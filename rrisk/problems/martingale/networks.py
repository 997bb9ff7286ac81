"""Networks from a scenario to a kernel. Whatever the weights, the moves have mean zero."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.problems.martingale.task import MartingaleTask, comonotone, kept_nonnegative
from rrisk.problems.moves.ascent import norm, picked
from rrisk.problems.moves.imitation import Choices, GatedHeads
from rrisk.problems.moves.repair import MoveNetwork
from rrisk.problems.moves.stored_cliffs import StoredCliffs
from rrisk.training.networks import MLP, mlp
from rrisk.training.settings import NetworkFactory


class KernelNetwork(MoveNetwork):
    """`network(x, h)` gives the moves (n, k, d) and their probabilities (n, k), in the units and precision of x."""

    def __init__(
        self,
        dimension: int,
        kernel: str,
        nonnegative: bool,
        width: int,
        depth: int,
        network: NetworkFactory | None = None,
    ) -> None:
        super().__init__(network, dimension=dimension, kernel=kernel, nonnegative=nonnegative, width=width, depth=depth)
        self.build(dimension, kernel, width, depth)

    def build(self, dimension: int, kernel: str, width: int, depth: int) -> None:
        """Make the layers and buffers."""
        raise NotImplementedError

    def forward(self, x: Tensor, h: float | Tensor) -> tuple[Tensor, Tensor]:
        moves, chances, odds = self.offer(x, h)
        return moves if odds is None else moves * (odds > 0)[:, None, None], chances

    def offer(self, x: Tensor, h: float | Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The kernels if every scenario moves, and the log of each one's odds of moving, if it may stay."""
        moves, chances = self.propose(x, _each_row(x, h))
        return kept_nonnegative(x, moves, chances) if self.spec["nonnegative"] else moves, chances, None

    def offered(self, task: MartingaleTask, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.offer(x, task.at["h"])

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class PublishedKernel(KernelNetwork, kind="martingale.published"):
    """The papers' network, for one maturity: a move and, unless the coin is fair, its probability."""

    def build(self, dimension: int, kernel: str, width: int, depth: int) -> None:
        self.body = self.layers_for(dimension, dimension + (kernel != "coin_flip"), MLP(width, depth, "relu"))

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        output = self.body(x.float()).to(x.dtype)
        move = output[:, : x.shape[1]]
        logit = output[:, x.shape[1] :].sum(1, keepdim=True)
        return torch.stack([move, -logit.exp() * move], 1), torch.cat([logit, -logit], 1).sigmoid()


class ScaledKernel(KernelNetwork):
    """A network that takes its units from the data: a typical move's length follows a power law in the maturity."""

    centre: Tensor
    spread: Tensor
    length_law: Tensor

    def build(self, dimension: int, kernel: str, width: int, depth: int) -> None:
        for name, size in (("centre", dimension), ("spread", 1), ("length_law", 3)):
            self.register_buffer(name, torch.ones(size, dtype=torch.float64))

    @torch.no_grad()
    def calibrate(self, x: Array, anchors: Array, lengths: dict[float, float]) -> None:
        logs = np.log(list(lengths))
        log_lengths = np.log(list(lengths.values()))
        middle = logs.mean()
        slope = np.polyfit(logs - middle, log_lengths, 1)[0] if len(logs) > 1 else 0.0
        self.length_law.copy_(torch.tensor([middle, log_lengths.mean(), slope]))
        self.centre.copy_(torch.tensor(x.mean(0)))
        self.spread.fill_(math.sqrt(x.var(0).mean()) or max(lengths.values()))

    def time_and_length(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """For each maturity (n), the body's input (n, 1) and the length of a typical move (n, 1)."""
        middle, log_length, slope = self.length_law
        time = h.log()[:, None] - middle
        return time, (log_length + slope * time).exp()


class ChoosingKernel(ScaledKernel, kind="martingale.choosing"):
    """The two-point kernel of the likeliest head: a move forth, and a distance back along its line."""

    def build(self, dimension: int, kernel: str, width: int, depth: int) -> None:
        super().build(dimension, kernel, width, depth)
        body = self.layers_for(dimension + 1, GatedHeads.outputs_for(dimension + 1), MLP(width, depth))
        self.chooser = GatedHeads(body, dimension, dimension + 1, self.factory is None).float()
        self.cliffs = StoredCliffs()

    def calibrate(self, x: Array, anchors: Array, lengths: dict[float, float]) -> None:
        super().calibrate(x, anchors, lengths)
        self.chooser.calibrate((torch.tensor(x) - self.centre) / self.spread)

    def choices(self, x: Tensor, h: float | Tensor) -> Choices:
        time, length = self.time_and_length(_each_row(x, h))
        outputs, logits = self.chooser(torch.cat([(x - self.centre) / self.spread, time], 1).float())
        outputs = torch.cat([outputs[..., :-1] * x.shape[1] ** -0.5, nn.functional.softplus(outputs[..., -1:])], 2)
        choices = Choices((outputs * length[..., None]).to(x.dtype), logits.to(x.dtype))
        return self.cliffs.of_martingale(choices, x, length)

    def pairs(self, x: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The moves (n, k, 2, d) and their chances (n, k, 2), from the outputs (n, k, d + 1) of k heads."""
        forth = outputs[..., :-1]
        tiny = torch.finfo(torch.float32).tiny
        ahead = norm(forth)[..., None] + tiny
        back = ahead if self.spec["kernel"] == "coin_flip" else outputs[..., -1:] + tiny
        moves = torch.stack([forth, -forth / ahead * back], 2)
        chances = torch.cat([back, ahead], 2) / (back + ahead)
        return kept_nonnegative(x[:, None], moves, chances) if self.spec["nonnegative"] else moves, chances

    def offer(self, x: Tensor, h: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outputs, odds = self.choices(x, h).likeliest()
        moves, chances = self.pairs(x, outputs[:, None])
        return moves[:, 0], chances[:, 0], odds


class AnchoredKernel(ScaledKernel, kind="martingale.anchored"):
    """Up to d + 1 points. Each has a direction of its own, which the scenario stretches and bends.

    One small network, shared by all points, adjusts each point's odds and length by how far the scenario lies in its
    direction, compared with the leading ones. It learns once what a plain network would learn for each pair of assets.
    """

    live_points = 16  # Only the likeliest are kept, so that the cost grows with d and not with d².

    def build(self, dimension: int, kernel: str, width: int, depth: int) -> None:
        super().build(dimension, kernel, width, depth)
        self.points = dimension + 1 if kernel == "any" else 2
        self.body = self.layers_for(dimension + self.points + 1, 3 * self.points + dimension, MLP(width, depth))
        self.ranking = mlp(3, 2, 16, 1, nn.SiLU) if self.points > 2 else nn.Identity()
        self.directions = nn.Parameter(torch.zeros(self.points, dimension))
        self.bends = nn.Parameter(torch.linspace(-1, 1, self.points))

    @torch.no_grad()
    def calibrate(self, x: Array, anchors: Array, lengths: dict[float, float]) -> None:
        super().calibrate(x, anchors, lengths)
        self.directions.copy_(torch.tensor(anchors[: self.points]))
        # The points start close to their anchors. A user's network keeps its weights, and `propose` damps it instead.
        for layers in [self.ranking] if self.factory else [self.ranking, self.body]:
            for parameter in list(layers.parameters())[-2:]:
                parameter.mul_(0.1)

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        time, length = self.time_and_length(h)
        place = ((x - self.centre) / self.spread).float()
        along = place @ self.directions.detach().T
        # Damped, or the many coordinates that may not matter would drown the few projections that do.
        output = self.body(torch.cat([place * x.shape[1] ** -0.5, along * self.points**-0.25, time.float()], 1))
        if self.factory is not None:
            output = 0.3 * output
        logits, stretches, bends, bent = output.split([self.points] * 3 + [x.shape[1]], 1)
        bends = bends + self.bends
        directions: Tensor = self.directions
        if self.points > self.live_points:
            live = (along + logits).topk(self.live_points, 1).indices
            logits, stretches, bends, along = (each.gather(1, live) for each in (logits, stretches, bends, along))
            directions = nn.functional.embedding(live, directions)
        if self.points > 2:
            first, second = along.topk(2, 1).values[:, None].unbind(2)
            shared = self.ranking(torch.stack([along - first, along - second, along - along.logsumexp(1, True)], 2))
            logits = logits + 4.0 * shared[..., 0]
            stretches = stretches + shared[..., 1]
        ends = (1 + stretches[..., None]) * directions + bends[..., None] * bent[:, None] * x.shape[1] ** -0.5
        chances = (logits * (self.spec["kernel"] != "coin_flip")).to(x.dtype).softmax(1)
        ends = ends.to(x.dtype) * length.to(x.dtype)[..., None]
        return ends - chances[:, None] @ ends, chances


class FactorKernel(ScaledKernel, kind="martingale.factors"):
    """Serves old releases only. Each factor splits to the ends of a stored interval, which the body corrects."""

    edges: Tensor

    def build(self, dimension: int, kernel: str, width: int, depth: int) -> None:
        super().build(dimension, kernel, width, depth)
        self.register_buffer("edges", torch.zeros(dimension, 3, 2, dtype=torch.float64))
        self.body = self.layers_for(dimension + 1, self.edges.numel(), MLP(width, depth))

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        time, length = self.time_and_length(h)
        place = (x - self.centre) / self.spread / x.shape[1]
        corrections = self.body(torch.cat([place, time], 1).float()).unflatten(1, self.edges.shape)
        edges = (self.edges + 0.1 * length[..., None, None] * corrections).to(x.dtype)
        signs = torch.arange(-1, 2, 2, device=x.device)
        room = (signs * (edges - x[..., None, None])).relu().flatten(0, 1)
        room = picked(room, (room[..., 0] * room[..., 1]).argmax(1)).unflatten(0, x.shape)
        is_inside = (room > 0).all(2, keepdim=True)
        room = torch.where(is_inside, room, 1.0)
        return comonotone((signs * room * is_inside).mT, room[..., 1] / room.sum(2))


def _each_row(x: Tensor, h: float | Tensor) -> Tensor:
    return torch.as_tensor(h, dtype=x.dtype, device=x.device).expand(len(x))
