"""A rule that splits any loss: piecewise-linear shares that rise with the loss and add up to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.result import SavedModel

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

    def share(self, agent: int, losses: Array) -> Array:
        """One agent's share of increasing losses."""
        shares = np.interp(losses, self.knots, self.at_knots[agent])
        below, above = np.searchsorted(losses, self.knots[[0, -1]])
        shares[:below] += self.slopes[0, agent] * (losses[:below] - self.knots[0])
        shares[above:] += self.slopes[-1, agent] * (losses[above:] - self.knots[-1])
        return shares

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
