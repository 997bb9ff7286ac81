"""Options on prices, and the earthquake loss. Each is a `Loss`, and serves any family."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array, number
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss, Profile, UserFunction, column_labels, label_order, through_torch

__all__ = [
    "BasketCall",
    "BullSpread",
    "Call",
    "Custom",
    "Digital",
    "Domes",
    "GeometricPut",
    "MaxCall",
    "MinPut",
    "Put",
]


class Payoff(Loss):
    """A `Loss` of prices `x`. It may be undefined somewhere: `values` then gives NaN, and no model moves there."""

    name = "the payoff"

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type == "float" and not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"{type(self).__name__}: {field.name} must be a finite number, not {value!r}.")

    def values(self, x: Array) -> Array:
        return through_torch(self, x)


@dataclass(frozen=True)
class BasketCall(Payoff):
    """(weights · x - strike)⁺, with equal weights that sum to one by default. A Series is matched by name."""

    strike: float = 1.0
    weights: Sequence[float] | None = None
    growth = 1.0
    _labels = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "_labels", column_labels(self.weights))
        if self.weights is not None:
            weights = _finite(self.weights, "BasketCall: weights must be a list of finite numbers")
            if weights.ndim != 1 or not weights.any():
                raise InputError("BasketCall: weights must be one number for each asset, not all zero.")
            object.__setattr__(self, "weights", tuple(weights.tolist()))
            object.__setattr__(self, "dimension", len(weights))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.relu((x.mean(-1) if self.weights is None else x @ x.new_tensor(self.weights)) - self.strike)

    def named(self, names: Sequence[str]) -> Self:
        if self._labels is None:
            return self
        return replace(self, weights=np.array(self.weights)[label_order(self._labels, names, "weights")].tolist())

    def profile(self, dimension: int) -> Profile:
        weights = np.full(dimension, 1 / dimension) if self.weights is None else self.weights
        return Profile.of(weights, [self.strike], [0, 1], [0, -self.strike])

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        profile = self.profile(dimension)
        return np.outer(profile.slopes, profile.direction), profile.intercepts


@dataclass(frozen=True)
class MaxCall(Payoff):
    """(max x - strike)⁺."""

    strike: float = 1.0
    growth = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return torch.relu(x.max(-1).values - self.strike)

    def profile(self, dimension: int) -> Profile | None:
        return Profile.of([1], [self.strike], [0, 1], [0, -self.strike]) if dimension == 1 else None

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        return np.eye(dimension + 1, dimension, -1), np.r_[0.0, np.full(dimension, -self.strike)]


@dataclass(frozen=True)
class MinPut(Payoff):
    """(strike - min x)⁺."""

    strike: float = 1.0
    growth = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return torch.relu(self.strike - x.min(-1).values)

    def profile(self, dimension: int) -> Profile | None:
        return Profile.of([1], [self.strike], [-1, 0], [self.strike, 0]) if dimension == 1 else None

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        return -np.eye(dimension + 1, dimension, -1), np.r_[0.0, np.full(dimension, self.strike)]


@dataclass(frozen=True)
class Call(MaxCall):
    """(x - strike)⁺ on one asset."""

    dimension = 1


@dataclass(frozen=True)
class Put(MinPut):
    """(strike - x)⁺ on one asset."""

    dimension = 1


@dataclass(frozen=True)
class Digital(Payoff):
    """1 where x >= strike, else 0, on one asset."""

    strike: float = 1.0
    dimension = 1
    growth = 0.0

    def __call__(self, x: Tensor) -> Tensor:
        return (x[..., 0] >= self.strike).to(x.dtype) + 0 * x[..., 0]  # the product keeps autograd's graph

    def profile(self, dimension: int) -> Profile:
        return Profile.of([1], [self.strike], [0, 0], [0, 1])


@dataclass(frozen=True)
class BullSpread(Payoff):
    """(x - low)⁺ - (x - high)⁺ on one asset."""

    low: float = 0.9
    high: float = 1.2
    dimension = 1
    growth = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low >= self.high:
            raise InputError(f"BullSpread: low ({self.low}) must be below high ({self.high}).")

    def __call__(self, x: Tensor) -> Tensor:
        return (x[..., 0] - self.low).clamp(0, self.high - self.low)

    def profile(self, dimension: int) -> Profile:
        return Profile.of([1], [self.low, self.high], [0, 1, 0], [0, -self.low, self.high - self.low])


@dataclass(frozen=True)
class GeometricPut(Payoff):
    """(strike - geometric mean of x)⁺. A negative price counts as zero."""

    strike: float = 1.0
    growth = 0.0
    convex_in_prices = True

    def __call__(self, x: Tensor) -> Tensor:
        mean = x.clamp_min(torch.finfo(x.dtype).tiny).log().mean(-1).exp()
        return torch.relu(self.strike - mean * (x.amin(-1) > 0))

    def profile(self, dimension: int) -> Profile | None:
        if dimension > 1 or self.strike <= 0:
            return None
        return Profile.of([1], [0, self.strike], [0, -1, 0], [self.strike, self.strike, 0])


@dataclass(frozen=True)
class Domes(Payoff):
    """Earthquake loss: each city adds height * exp(1 + radius² / (|x - centre|² - radius²)) within the radius."""

    heights: Sequence[float] = (1.0,)
    radii: Sequence[float] = (1.5,)
    centres: Sequence[Sequence[float]] = ((0.0, 0.0),)
    growth = 0.0

    def __post_init__(self) -> None:
        message = "Domes: give each city one height, one positive radius and one centre"
        heights, radii, centres = (_finite(part, message) for part in (self.heights, self.radii, self.centres))
        if centres.ndim != 2 or not heights.shape == radii.shape == centres.shape[:1] or (radii <= 0).any():
            raise InputError(f"{message}.")
        object.__setattr__(self, "heights", tuple(heights.tolist()))
        object.__setattr__(self, "radii", tuple(radii.tolist()))
        object.__setattr__(self, "centres", tuple(map(tuple, centres.tolist())))
        object.__setattr__(self, "dimension", centres.shape[1])

    def __call__(self, x: Tensor) -> Tensor:
        room = 1 - (x[..., None, :] - x.new_tensor(self.centres)).square().sum(-1) / x.new_tensor(self.radii) ** 2
        # Below 1/60 a dome is under 1e-25 of its height. Cutting there avoids denormal numbers, which are slow.
        return (torch.exp(1 - 1 / room.clamp_min(1 / 60)) * (room > 1 / 60)) @ x.new_tensor(self.heights)

    def lipschitz(self, dimension: int) -> float:
        steepest = 2.1704  # of exp(1 - 1 / (1 - u²)), at u = 3 ** -0.25, rounded up
        return steepest * float(np.sum(np.abs(self.heights) / np.asarray(self.radii)))

    def extremes(self) -> tuple[float, float]:
        return float(np.minimum(self.heights, 0).sum()), float(np.maximum(self.heights, 0).sum())

    def curvature(self) -> tuple[float, float]:
        ends = np.outer(np.asarray(self.heights) / np.square(self.radii), [-4.16, 21.07])  # of one dome, rounded out
        return float(ends.min(1).sum()), float(ends.max(1).sum())


class Custom(UserFunction, Payoff):
    """Your torch function from (n, d) to (n,), or its dotted name.

    `growth` declares that |f(x)| <= C (1 + |x|) ** growth, and `lipschitz` that |f(x) - f(y)| <= lipschitz |x - y| in
    the Euclidean norm. For a smooth function, `curvature` bounds the Hessian's eigenvalues: their size, or from below
    and above as a pair. Bounds rest on them. A run checks each at the points that it visits, and warns if one is false.

    >>> Custom(lambda x: x.abs().sum(-1), lipschitz=2**0.5).values(np.array([[3.0, -4.0]]))
    array([7.])
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor] | str,
        growth: float | None = None,
        lipschitz: float | None = None,
        curvature: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(function)
        self._lipschitz = None if lipschitz is None else number("The payoff's lipschitz", lipschitz, at_least=0)
        self._curvature = None if curvature is None else _eigenvalue_range(curvature)
        if growth is not None or lipschitz is not None:
            self.growth = 1.0 if growth is None else number("The payoff's growth", growth, at_least=0)

    def lipschitz(self, dimension: int) -> float | None:
        return self._lipschitz

    def curvature(self) -> tuple[float, float] | None:
        return self._curvature


def as_payoff(payoff: Payoff | Callable[[Tensor], Tensor]) -> Payoff:
    """Wrap a plain torch function; pass a Payoff through."""
    return payoff if isinstance(payoff, Payoff) else Custom(payoff)


def _eigenvalue_range(curvature: float | Sequence[float]) -> tuple[float, float]:
    message = "The payoff's curvature must be a number of at least 0, or a rising pair of numbers"
    ends = _finite(curvature, message)
    if ends.ndim == 0:
        ends = np.array([-ends, ends])
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"{message}, not {curvature!r}.")
    return float(ends[0]), float(ends[1])


def _finite(values: object, message: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{message}, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{message}, not {values!r}.")
    return array
