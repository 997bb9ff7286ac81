"""What every risk measure offers."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rrisk.core.checks import number
from rrisk.core.errors import InputError


class RiskMeasure:
    """A convex, law-invariant, cash-additive measure of a loss: larger is worse.

    A subclass may define `__call__(losses, weights)`. It is then taken as a `Custom` measure, whatever its parent is.
    """

    def __call__(self, losses: Tensor | ArrayLike, weights: Tensor | ArrayLike | None = None) -> Tensor:
        """The risk of a one-dimensional sample, differentiable in `losses`. Weights are scaled to sum to 1."""
        values = _as_floats(losses)
        if values.ndim != 1 or len(values) == 0:
            raise InputError(f"A risk measure takes one non-empty column of losses, not shape {tuple(values.shape)}.")
        if weights is None:  # Nothing to check, so a device need not wait.
            masses = torch.ones_like(values) / len(values)
        else:
            masses = _as_floats(weights).to(values)
            if masses.shape != values.shape or not (masses >= 0).all() or not 0 < masses.sum() < math.inf:
                raise InputError("Give one finite, non-negative weight for each loss, and not only zeros.")
            values = values[masses > 0]
            masses = masses[masses > 0] / masses.sum()
        values, order = values.sort(stable=True)
        return self._of_sorted(values, masses[order], mass_above(masses[order]))

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        """The risk of increasing losses with positive weights that sum to 1; `survival` is `mass_above(weights)`."""
        raise NotImplementedError

    def _checked(self, parameter: str) -> float:
        """Store a parameter of a frozen measure as a finite float, and return it."""
        object.__setattr__(self, parameter, number(parameter, getattr(self, parameter)))
        return getattr(self, parameter)


def mass_above(weights: Tensor) -> Tensor:
    """The mass above each of the m - 1 gaps between m sorted atoms. Summed from the top, to keep a thin tail."""
    return weights[1:].flip(0).cumsum(0).flip(0)


def _as_floats(values: Tensor | ArrayLike) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(np.array(values, dtype=np.float64))
    return values if values.is_floating_point() else values.double()
