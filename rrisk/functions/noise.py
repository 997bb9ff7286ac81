"""Parametric uncertainty: a payoff as a function of the location and the scale of a law."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from rrisk.core.checks import choice, numbers
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss
from rrisk.functions.payoffs import Payoff

NORMAL_POINTS = 32
MOST_POINTS = 256


class WithNoise(Payoff):
    """(m, σ) -> E payoff(m + |σ| ξ), where ξ takes each of the values in `noise` with equal probability."""

    dimension = 2

    def __init__(self, payoff: Loss, noise: Sequence[float]) -> None:
        self.payoff, self.noise, self.growth = payoff, np.sort(noise), payoff.growth

    def __call__(self, x: Tensor) -> Tensor:
        location, scale = x[..., :1], x[..., 1:].abs()
        first, *others = self.noise
        rest = (self.payoff(location + scale * value) for value in others)
        return sum(rest, self.payoff(location + scale * first)) / len(self.noise)

    def lipschitz(self, dimension: int) -> float | None:
        inner = self.payoff.lipschitz(1)
        return None if inner is None else inner * float(np.hypot(1, np.abs(self.noise).mean()))

    def extremes(self) -> tuple[float, float] | None:
        return self.payoff.extremes()

    def pieces(self, dimension: int) -> tuple[np.ndarray, np.ndarray] | None:
        """With one kink, the largest so many values of ξ fall on the steeper piece."""
        inner = self.payoff.pieces(1)
        if inner is None or len(inner[1]) != 2:
            return None
        order = np.argsort(inner[0][:, 0])
        chosen = order[np.tri(len(self.noise) + 1, len(self.noise), -1, dtype=int)[:, ::-1]]
        slopes, intercepts = inner[0][chosen, 0], inner[1][chosen].mean(1)
        half = np.c_[slopes.mean(1), (slopes * self.noise).mean(1)]
        return np.r_[half, half[1:-1] * [1, -1]], np.r_[intercepts, intercepts[1:-1]]


def noise_values(noise: Any) -> tuple[float, ...]:
    """The equally likely values of ξ. "normal" gives the means of equal cells of a normal law, at variance 1."""
    if isinstance(noise, str):
        choice("noise (or a list of numbers)", noise, ["normal"])
        means = -np.diff(np.exp(-(ndtri(np.linspace(0, 1, NORMAL_POINTS + 1)) ** 2) / 2))
        return tuple((means / means.std()).tolist())
    values = numbers("noise", noise)
    if not 2 <= len(values) <= MOST_POINTS or not any(values) or abs(np.mean(values)) > 1e-9 * np.abs(values).max():
        raise InputError(f"noise must be 2 to {MOST_POINTS} values with mean zero, not all zero, such as [-1, 1].")
    return values
