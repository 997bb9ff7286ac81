"""Payoffs and losses: callables from a (..., d) tensor to (...), with the structure that solvers may rely on."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from rrisk.core.errors import InputError
from rrisk.functions.user_code import imported


@dataclass(frozen=True)
class Profile:
    """The payoff g(direction · x), where g is `slopes[k] * s + intercepts[k]` between `knots[k - 1]` and `knots[k]`.

    There is one more segment than knots, and g may jump at a knot.
    """

    direction: np.ndarray
    knots: np.ndarray
    slopes: np.ndarray
    intercepts: np.ndarray

    @classmethod
    def of(cls, *parts: Sequence[float] | np.ndarray) -> Profile:
        return cls(*(np.asarray(part, dtype=np.float64) for part in parts))

    def times(self, factor: float) -> Profile:
        return Profile(self.direction, self.knots, factor * self.slopes, factor * self.intercepts)


class Payoff:
    """Base class. A subclass defines `__call__`; every hint is optional, and None means "not known"."""

    dimension: int | None = None  # None: any number of coordinates
    growth: float | None = None  # |f(x)| <= C (1 + |x|) ** growth
    convex_in_prices = False  # convex wherever no coordinate is negative

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type == "float" and not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"{type(self).__name__}: {field.name} must be a finite number, not {value!r}.")

    def lipschitz(self, dimension: int) -> float | None:
        """A Lipschitz constant for the Euclidean norm."""
        pieces, profile = self.pieces(dimension), self.profile(dimension)
        if pieces is not None:
            return float(np.linalg.norm(pieces[0], axis=1).max())
        if profile is not None and np.allclose(np.diff(profile.slopes) * profile.knots, -np.diff(profile.intercepts)):
            return float(np.abs(profile.slopes).max() * np.linalg.norm(profile.direction))
        return None

    def extremes(self) -> tuple[float, float] | None:
        """Bounds from below and above on the payoff itself."""
        return None

    def curvature(self) -> tuple[float, float] | None:
        """Bounds from below and above on the eigenvalues of the Hessian, if the payoff is smooth."""
        return None

    def pieces(self, dimension: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Slopes (k, d) and intercepts (k,), if the payoff is the maximum of these affine functions."""
        return None

    def profile(self, dimension: int) -> Profile | None:
        """The payoff as a piecewise-linear function of one linear form, if it is one."""
        return None

    def check_dimension(self, dimension: int) -> None:
        if self.dimension is not None and self.dimension != dimension:
            raise InputError(
                f"{type(self).__name__} takes {self.dimension} coordinate(s), but the model has {dimension}. "
                "Choose a payoff for that many (basket_call, max_call, min_put, geometric_put), or select columns."
            )

    def values(self, x: np.ndarray) -> np.ndarray:
        """The payoff of a NumPy array, in float64."""
        with torch.no_grad():
            return self(torch.tensor(np.asarray(x), dtype=torch.float64)).double().numpy()


@dataclass(frozen=True)
class BasketCall(Payoff):
    """(weights · x - strike)⁺, with equal weights that sum to one by default."""

    strike: float = 1.0
    weights: Sequence[float] | None = None
    growth = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            weights = _finite(self.weights, "BasketCall: weights must be a list of finite numbers")
            if weights.ndim != 1 or not weights.any():
                raise InputError("BasketCall: weights must be one number for each asset, not all zero.")
            object.__setattr__(self, "weights", tuple(weights.tolist()))
            object.__setattr__(self, "dimension", len(weights))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.relu((x.mean(-1) if self.weights is None else x @ x.new_tensor(self.weights)) - self.strike)

    def profile(self, dimension: int) -> Profile:
        weights = np.full(dimension, 1 / dimension) if self.weights is None else self.weights
        return Profile.of(weights, [self.strike], [0, 1], [0, -self.strike])

    def pieces(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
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

    def pieces(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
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

    def pieces(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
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


class Custom(Payoff):
    """Your torch function from (n, d) to (n,), or its dotted name. Hints are taken on trust: bounds rest on them."""

    def __init__(
        self, function: Callable[[Tensor], Tensor] | str, growth: float | None = None, lipschitz: float | None = None
    ) -> None:
        function = imported(function)
        if not callable(function):
            raise InputError(f"The payoff must be a function of a torch tensor, not {function!r}.")
        for name, hint in (("growth", growth), ("lipschitz", lipschitz)):
            if hint is not None and not (isinstance(hint, Real) and 0 <= hint < math.inf):
                raise InputError(f"The payoff's {name} must be a finite number, at least 0, not {hint!r}.")
        self.function, self._lipschitz = function, lipschitz
        self.growth = 1.0 if growth is None and lipschitz is not None else growth

    def __call__(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])  # so a function written for a matrix of scenarios works too
        try:
            value = self.function(rows)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"The payoff failed on a {rows.dtype} tensor of shape {tuple(rows.shape)}: {error}. Write it with "
                "torch operations, and give its constants the input's type, as x.new_tensor([...]) does."
            ) from error
        if not isinstance(value, Tensor) or value.shape not in ((len(rows),), (len(rows), 1)):
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"The payoff must map a tensor of shape (n, d) to a tensor of shape (n,), but gave {found} for "
                f"{tuple(rows.shape)}. Use torch operations and reduce over the last axis."
            )
        return value.reshape(x.shape[:-1]).to(x.dtype)

    def __repr__(self) -> str:
        return f"Custom({getattr(self.function, '__name__', type(self.function).__name__)})"

    def lipschitz(self, dimension: int) -> float | None:
        return self._lipschitz


def as_payoff(payoff: Payoff | Callable[[Tensor], Tensor]) -> Payoff:
    """Wrap a plain torch function; pass a Payoff through."""
    return payoff if isinstance(payoff, Payoff) else Custom(payoff)


def _finite(values: object, message: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{message}, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{message}, not {values!r}.")
    return array
