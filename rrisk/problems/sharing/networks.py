"""The rule that splits any loss: piecewise-linear shares that rise with the loss and add up to it.

Every solver finds an `Allocation`, and stores it. `result.model()` gives it back as the torch module `AllocationRule`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.result import SavedModel
from rrisk.training.networks import Network

KIND = "sharing.allocation"
MOST_LAYERS = 8


@dataclass(frozen=True, eq=False)
class Allocation:
    """Between knots k and k + 1, agent i bears the fraction `slopes[k, i]` of each further unit of loss.

    Rows of `slopes` are non-negative and sum to 1. The outer rows continue past the knots, and a loss of 0 gives every
    agent 0.
    """

    knots: Array
    slopes: Array

    @classmethod
    def equal(cls, agents: int) -> Self:
        return cls(np.array([0.0, 1.0]), np.full((1, agents), 1 / agents))

    @cached_property
    def at_knots(self) -> Array:
        """The shares at the knots, a row for each agent."""
        # Summed outwards from zero, so that a far tail does not swamp the digits of the body.
        knots, slopes = self.knots, self.slopes.T
        values = np.zeros((len(slopes), len(knots)))
        np.cumsum(slopes * np.diff(np.maximum(knots, 0)), axis=1, out=values[:, 1:])
        if knots[0] < 0:
            values[:, :-1] -= np.cumsum((slopes * np.diff(np.minimum(knots, 0)))[:, ::-1], axis=1)[:, ::-1]
        values += max(knots[0], 0) * slopes[:, :1] + min(knots[-1], 0) * slopes[:, -1:]
        return values

    def share(self, agent: int, losses: Tensor) -> Tensor:
        """One agent's share of increasing losses. Gains are mirrored, so that each is measured from zero's side."""
        values = losses.numpy()
        shares = _outwards(values, self.knots, self.at_knots[agent], self.slopes[-1, agent])
        if gains := int(np.searchsorted(values, 0)):
            knots, at_knots = -self.knots[::-1], -self.at_knots[agent, ::-1]
            shares[:gains] = -_outwards(-values[:gains][::-1], knots, at_knots, self.slopes[0, agent])[::-1]
        return torch.from_numpy(shares)

    def rising_range(self, agent: int, losses: Array) -> tuple[int, int]:
        """The positions among increasing losses below and above which the agent's share is flat."""
        rising = self.slopes[:, agent] != 0
        if not rising.any():
            return 0, 0
        first = 0 if rising[0] else np.searchsorted(losses, self.knots[rising.argmax()], side="right") - 1
        last = len(losses) if rising[-1] else np.searchsorted(losses, self.knots[-1 - rising[::-1].argmax()])
        return max(int(first), 0), min(int(last), len(losses) - 1)

    def merged(self) -> "Allocation":
        """The same rule without the knots at which no slope changes."""
        first = np.flatnonzero(np.append(True, (self.slopes[1:] != self.slopes[:-1]).any(axis=1)))
        if len(first) == len(self.slopes):
            return self
        return Allocation(np.append(self.knots[first], self.knots[-1]), self.slopes[first])

    def layers(self, agent: int) -> list[tuple[float, float, float]] | None:
        """The agent's share as (attachment, exhaustion, fraction) layers, or None if it is a curve."""
        slopes = self.slopes[:, agent]
        first = np.flatnonzero(np.append(True, np.abs(np.diff(slopes)) > 1e-12))
        if np.count_nonzero(slopes[first]) > MOST_LAYERS:
            return None
        edges = [0.0 if self.knots[0] >= 0 else -np.inf, *self.knots[first[1:]].tolist(), np.inf]
        return [(edges[k], edges[k + 1], slope) for k, slope in enumerate(slopes[first].tolist()) if slope > 0]

    def saved(self, names: Sequence[str]) -> SavedModel:
        arrays = {"knots": self.knots, "shares": self.at_knots.T, "slopes": self.slopes}
        return SavedModel(KIND, {"agents": list(names), "cells": len(self.slopes)}, arrays)


def _outwards(losses: Array, knots: Array, at_knots: Array, last_slope: float) -> Array:
    """The share of those increasing losses that are positive, and 0 for the others."""
    first = np.searchsorted(knots, 0, side="right")
    knots = np.append(0.0, knots[first:])
    shares = np.interp(losses, knots, np.append(0.0, at_knots[first:]))
    beyond = np.searchsorted(losses, knots[-1])
    shares[beyond:] += last_slope * (losses[beyond:] - knots[-1])
    return shares


class AllocationRule(Network, kind=KIND):
    """Splits any loss among the `agents`. Past the sample's range, the outermost layers continue."""

    knots: Tensor
    shares: Tensor
    slopes: Tensor

    def __init__(self, agents: list[str], cells: int) -> None:
        super().__init__(agents=agents, cells=cells)
        self.agents = tuple(agents)
        self.register_buffer("knots", torch.empty(cells + 1))
        self.register_buffer("shares", torch.empty(cells + 1, len(agents)))
        self.register_buffer("slopes", torch.empty(cells, len(agents)))

    def forward(self, losses: Any) -> Tensor:
        """The shares of losses of any shape, in float64, with one more axis for the agents."""
        losses = self._checked(losses)
        cell = (torch.searchsorted(self.knots, losses.detach().contiguous()) - 1).clamp(0, len(self.slopes) - 1)
        # Measured from the knot nearer to zero, or from zero, so that a small loss keeps its digits in a huge cell.
        knot = cell + (self.knots[cell + 1].abs() < self.knots[cell].abs())
        is_off_zero = (self.knots[cell] > 0) | (self.knots[cell + 1] < 0)
        beyond = losses - self.knots[knot] * is_off_zero
        return self.shares[knot] * is_off_zero[..., None] + self.slopes[cell] * beyond[..., None]

    def table(self, losses: Any) -> pd.DataFrame:
        """A row for each loss and a column for each agent. A Series keeps its index."""
        shares = self(losses).detach().cpu().numpy().reshape(-1, len(self.agents))
        index = losses.index if isinstance(losses, pd.Series) else None
        return pd.DataFrame(shares, columns=list(self.agents), index=index)

    def _checked(self, losses: Any) -> Tensor:
        try:
            values = losses if isinstance(losses, Tensor) else torch.from_numpy(np.array(losses, dtype=float))
        except (TypeError, ValueError):
            raise InputError("The allocation takes a number or an array of numbers.") from None
        if not values.isfinite().all():
            raise InputError("A loss to be shared is missing or infinite. Fill it in or drop it.")
        return values.to(self.knots)
