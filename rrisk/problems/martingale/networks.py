"""Networks from a scenario to a kernel. Whatever the weights, the moves have mean zero."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.problems.martingale.task import kept_nonnegative
from rrisk.training.architectures import MLP, mlp
from rrisk.training.networks import Network
from rrisk.training.settings import NetworkFactory

LIVE_POINTS = 16  # only the likeliest points are kept, so that the cost grows with d and not with d²
ODDS_SCALE = 4.0
OWN_NETWORK_GAIN = 0.3


class KernelNetwork(Network):
    """`network(x, h)` gives the moves (n, k, d) and their probabilities (n, k), in the units and precision of x."""

    def forward(self, x: Tensor, h: float | Tensor) -> tuple[Tensor, Tensor]:
        moves, chances = self.propose(x, torch.as_tensor(h, dtype=x.dtype, device=x.device).expand(len(x)))
        return kept_nonnegative(x, moves, chances) if self.spec["nonnegative"] else moves, chances

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class PublishedKernel(KernelNetwork, kind="martingale.published"):
    """The papers' network, for one maturity: a move and, unless the coin is fair, its probability."""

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
        self.body = self.layers_for(dimension, dimension + (kernel != "coin_flip"), MLP(width, depth, "relu"))

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        output = self.body(x.float()).to(x.dtype)
        move = output[:, : x.shape[1]]
        logit = output[:, x.shape[1] :].sum(1, keepdim=True)
        return torch.stack([move, -logit.exp() * move], 1), torch.cat([logit, -logit], 1).sigmoid()


class AnchoredKernel(KernelNetwork, kind="martingale.anchored"):
    """Up to d + 1 points. Each has a direction of its own, which the scenario stretches and bends.

    One small network, shared by all points, adjusts each point's odds and length by how far the scenario lies in its
    direction, compared with the leading ones. It learns once what a plain network would learn for each pair of assets.
    """

    centre: Tensor
    spread: Tensor
    length_law: Tensor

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
        self.points = dimension + 1 if kernel == "any" else 2
        self.body = self.layers_for(dimension + self.points + 1, 3 * self.points + dimension, MLP(width, depth))
        self.ranking = mlp(3, 2, 16, 1, nn.SiLU) if self.points > 2 else nn.Identity()
        self.directions = nn.Parameter(torch.zeros(self.points, dimension))
        self.bends = nn.Parameter(torch.linspace(-1, 1, self.points))
        for name, size in (("centre", dimension), ("spread", 1), ("length_law", 3)):
            self.register_buffer(name, torch.ones(size, dtype=torch.float64))

    @torch.no_grad()
    def calibrate(self, x: Array, anchors: Array, lengths: dict[float, float]) -> None:
        """Take the units from the data: a typical move's length follows a power law in the maturity."""
        logs = np.log(list(lengths))
        log_lengths = np.log(list(lengths.values()))
        middle = logs.mean()
        slope = np.polyfit(logs - middle, log_lengths, 1)[0] if len(logs) > 1 else 0.0
        self.length_law.copy_(torch.tensor([middle, log_lengths.mean(), slope]))
        self.centre.copy_(torch.tensor(x.mean(0)))
        self.spread.fill_(math.sqrt(x.var(0).mean()) or max(lengths.values()))
        self.directions.copy_(torch.tensor(anchors[: self.points]))
        # The points start close to their anchors. A user's network keeps its weights, and `propose` damps it instead.
        for layers in [self.ranking] if self.factory else [self.ranking, self.body]:
            for parameter in list(layers.parameters())[-2:]:
                parameter.mul_(0.1)

    def propose(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        middle, log_length, slope = self.length_law
        time = h.log()[:, None] - middle
        place = ((x - self.centre) / self.spread).float()
        along = place @ self.directions.detach().T
        # Damped, or the many coordinates that may not matter would drown the few projections that do.
        output = self.body(torch.cat([place * x.shape[1] ** -0.5, along * self.points**-0.25, time.float()], 1))
        if self.factory is not None:
            output = OWN_NETWORK_GAIN * output
        logits, stretches, bends, bent = output.split([self.points] * 3 + [x.shape[1]], 1)
        bends = bends + self.bends
        directions: Tensor = self.directions
        if self.points > LIVE_POINTS:
            live = (along + logits).topk(LIVE_POINTS, 1).indices
            logits, stretches, bends, along = (each.gather(1, live) for each in (logits, stretches, bends, along))
            directions = nn.functional.embedding(live, directions)
        if self.points > 2:
            first, second = along.topk(2, 1).values[:, None].unbind(2)
            shared = self.ranking(torch.stack([along - first, along - second, along - along.logsumexp(1, True)], 2))
            logits = logits + ODDS_SCALE * shared[..., 0]
            stretches = stretches + shared[..., 1]
        ends = (1 + stretches[..., None]) * directions + bends[..., None] * bent[:, None] * x.shape[1] ** -0.5
        chances = (logits * (self.spec["kernel"] != "coin_flip")).to(x.dtype).softmax(1)
        ends = ends.to(x.dtype) * (log_length + slope * time).exp().to(x.dtype)[..., None]
        return ends - chances[:, None] @ ends, chances
