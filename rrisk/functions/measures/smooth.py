"""Measures whose dual penalty is a divergence from the real-world probabilities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rrisk.core.errors import InputError
from rrisk.functions.measures.base import RiskMeasure


class SmoothMeasure(RiskMeasure):
    """The largest value of E_Q[X] - penalty(Q), with a penalty known in closed form."""

    def _penalty(self, pricing: Tensor, weights: Tensor) -> Tensor:
        """The penalty of the measure Q with masses `pricing`, which sum to 1."""
        raise NotImplementedError


@dataclass(frozen=True)
class Entropic(SmoothMeasure):
    """tolerance * log E[exp(X / tolerance)]. The tolerance is in the units of the loss.

    >>> round(float(Entropic(tolerance=1)([0, 1000])), 4)
    999.3069
    """

    tolerance: float

    def __post_init__(self) -> None:
        if self._checked("tolerance") <= 0:
            raise InputError(
                f"An entropic tolerance must be positive, not {self.tolerance}: a negative one seeks risk and is not "
                "convex. Give it in the units of the loss."
            )

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        top = losses[-1].detach()
        exponents = (losses - top).div_(self.tolerance)
        narrow = exponents[0] > -1  # A large tolerance would magnify the rounding of a logarithm near 1.
        if not narrow.is_cpu:  # Taking both branches is cheaper than waiting for the device.
            near_one = torch.log1p(narrow * (weights @ exponents.expm1()))
            return top + self.tolerance * torch.where(narrow, near_one, torch.log(weights @ exponents.exp()))
        if narrow:
            return top + self.tolerance * torch.log1p(weights @ exponents.expm1_())
        return top + self.tolerance * torch.log(weights @ exponents.exp_())

    def _penalty(self, pricing: Tensor, weights: Tensor) -> Tensor:
        if pricing.min() < 0:
            return pricing.new_tensor(math.inf)
        density = pricing / weights
        logarithm = density.clamp(min=torch.finfo(density.dtype).tiny).log_()
        # The linear term sums to zero. With it each term is of second order near density 1, so nothing cancels.
        return self.tolerance * (weights @ logarithm.mul_(density).sub_(density.sub_(1)))


@dataclass(frozen=True)
class MeanVariance(SmoothMeasure):
    """E[X] + aversion * Var[X]. The aversion is in 1 / units of the loss. Convex, but not monotone.

    >>> float(MeanVariance(aversion=0.5)([0, 4]))
    4.0
    """

    aversion: float

    def __post_init__(self) -> None:
        if self._checked("aversion") <= 0:
            raise InputError(
                f"A mean-variance aversion must be positive, not {self.aversion}: a negative one is not convex. "
                "For a risk-neutral agent use {kind: mean}."
            )

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        mean = weights @ losses
        return mean + self.aversion * (weights @ (losses - mean).square())

    def _penalty(self, pricing: Tensor, weights: Tensor) -> Tensor:
        return weights @ (pricing / weights - 1).square() / (4 * self.aversion)
