"""An exceedance as the mean of a loss, which is how the learned solvers take it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rrisk.core.checks import Array
from rrisk.functions.base import Loss

if TYPE_CHECKING:
    from torch import Tensor


class Indicator(Loss):
    """1 where `loss` is above `cutoff`, and else 0."""

    growth = 0.0

    def __init__(self, loss: Loss, cutoff: float) -> None:
        self.loss = loss
        self.cutoff = cutoff
        self.name = loss.name

    def __call__(self, risks: Tensor) -> Tensor:
        return (self.loss(risks) > self.cutoff).to(risks.dtype)

    def values(self, risks: Array) -> Array:
        return (self.loss.values(risks) > self.cutoff).astype(float)

    def extremes(self) -> tuple[float, float]:
        return 0.0, 1.0
