"""A network that offers several moves and the chance of making each, or none, since the best map jumps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rrisk.search.cliffs import Landing
from rrisk.search.sites import norm, picked

HEADS = 4
HINGES = 6
STEEPNESS = 2.0
ODDS_SCALE = 3.0
LANDING_ODDS = 20.0
LEAST_VARIANCE = 0.01  # of the mean one, so that no direction is magnified more than tenfold


class Choices(NamedTuple):
    """For n scenarios: `outputs` (n, HEADS, size), and `logits` (n, HEADS + 1), of which the last is for staying."""

    outputs: Tensor
    logits: Tensor

    def likeliest(self) -> tuple[Tensor, Tensor]:
        """The likeliest head's outputs, and the log of its odds against staying."""
        top, head = self.logits[:, :-1].max(1)
        return picked(self.outputs, head), top - self.logits[:, -1]

    def with_landing(self, landing: Landing, outputs: Tensor) -> Choices:
        """The first head has these `outputs` (n, size), and odds that fall as the landing uses up its reach."""
        room = (1 - norm(landing.moves) / landing.reach).nan_to_num(-1.0).clamp_min(-1)
        logits = self.logits + nn.functional.pad(LANDING_ODDS * room[:, None], (0, HEADS))
        return Choices(torch.cat([outputs[:, None], self.outputs[:, 1:]], 1), logits)


class Chooser(nn.Module):
    """Splits a body's outputs into `Choices` whose first d outputs are a move.

    Each coordinate of a move also gets hinge functions of the scenario's own coordinate. A limit on each factor then
    takes a few weights for each, where the body would need units of its own for all of them. The body sees the
    scenario decorrelated, since the small differences between close coordinates may decide the move.
    """

    whitening: Tensor

    def __init__(self, body: nn.Module, dimension: int, size: int, is_default: bool) -> None:
        super().__init__()
        self.body = body
        self.size = size
        self.knots = nn.Parameter(torch.linspace(-3, 3, HINGES).repeat(dimension, 1))
        self.hinges = nn.Parameter(torch.zeros(dimension, HINGES + 1))
        self.mixing = nn.Linear(dimension, HEADS + 1, bias=False)
        nn.init.zeros_(self.mixing.weight)
        self.register_buffer("whitening", torch.eye(dimension))
        if is_default:  # Steep first units can form sharp edges.
            with torch.no_grad():
                for parameter in list(body.parameters())[:2]:
                    parameter.mul_(STEEPNESS)

    @staticmethod
    def outputs_for(size: int) -> int:
        return HEADS * size + HEADS + 1

    @torch.no_grad()
    def calibrate(self, places: Tensor) -> None:
        """From standardised scenarios. Of all decorrelations, this one keeps each coordinate nearest to itself."""
        variances, axes = torch.linalg.eigh(places.T @ places / len(places))
        if variances.mean() > 0:
            scales = (variances + LEAST_VARIANCE * variances.mean()).rsqrt()
            self.whitening.copy_((axes * scales) @ axes.T / (variances * scales**2).mean().sqrt())

    def forward(self, features: Tensor) -> Choices:
        """The features start with the standardised scenario."""
        dimension = len(self.knots)
        place = features[:, :dimension]
        features = torch.cat([place @ self.whitening, features[:, dimension:]], 1)
        outputs, logits = self.body(features).split([HEADS * self.size, HEADS + 1], 1)
        own = ((self.knots - place[..., None]).relu() * self.hinges[:, 1:]).sum(-1) + place * self.hinges[:, 0]
        outputs = outputs.unflatten(1, (HEADS, self.size)) + nn.functional.pad(own, (0, self.size - dimension))[:, None]
        return Choices(outputs, ODDS_SCALE * (logits + self.mixing(own.square())))
