"""Losses of several risks. Each serves any family, and is valued without torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rrisk.core.checks import Array, number
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss, Profile, UserFunction, column_labels, label_order
from rrisk.functions.reinsurance import Cover, Programme
from rrisk.functions.sums import FunctionOfSum, Trigger, total

if TYPE_CHECKING:
    from torch import Tensor

__all__ = [
    "Cover",
    "Custom",
    "FunctionOfSum",
    "Layer",
    "Loss",
    "MaxAffine",
    "Maximum",
    "Profile",
    "Programme",
    "StopLoss",
    "Sum",
    "Trigger",
    "Variance",
]


class _Convex(Loss):
    """A loss with `pieces`, which give its gradient without torch."""

    growth = 1.0

    def gradient(self, risks: Array) -> Array:
        pieces = self.pieces(risks.shape[-1])
        if pieces is None or type(self).__call__ is not Loss.__call__:
            return super().gradient(risks)
        slopes, intercepts = pieces
        return slopes[(slopes @ risks.T + intercepts[:, None]).argmax(0)]


class MaxAffine(_Convex):
    """The largest of `slopes[k] · risks + intercepts[k]`, for slopes of shape (pieces, d).

    Slopes in a Series or a DataFrame are matched to the risks by name.

    >>> MaxAffine([[1, 0], [0, 2]], [0, -1]).values(np.array([[3.0, 4.0]]))
    array([7.])
    """

    def __init__(self, slopes: ArrayLike, intercepts: ArrayLike = 0.0) -> None:
        try:
            self.slopes = np.array(slopes, dtype=float, ndmin=2)
            self.intercepts = np.broadcast_to(np.array(intercepts, dtype=float), len(self.slopes)).copy()
            valid = self.slopes.ndim == 2 and np.isfinite(self.slopes).all() and np.isfinite(self.intercepts).all()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError("Give a max-affine loss a row of finite slopes and an intercept for each of its pieces.")
        self.dimension = self.slopes.shape[1]
        self._labels = column_labels(slopes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.slopes)} piece(s))"

    def _formula(self, risks: Any) -> Any:
        if isinstance(risks, np.ndarray):  # With the pieces first, NumPy takes the maximum far faster.
            levels = self.slopes @ risks.reshape(-1, risks.shape[-1]).T + self.intercepts[:, None]
            return levels.max(0).reshape(risks.shape[:-1])
        return (risks @ risks.new_tensor(self.slopes).T + risks.new_tensor(self.intercepts)).amax(-1)

    def named(self, names: Sequence[str]) -> Self:
        if self._labels is None:
            return self
        ordered = copy(self)
        ordered.slopes = self.slopes[:, label_order(self._labels, names, "slopes")]
        ordered._labels = None
        return ordered

    def check_dimension(self, dimension: int) -> None:
        if self.dimension != dimension:
            raise InputError(f"The loss has {self.dimension} slopes a piece. Give {dimension}, one a risk.")

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        return self.slopes, self.intercepts


@dataclass(frozen=True)
class Sum(_Convex):
    """x_1 + ... + x_d.

    >>> Sum()(np.array([[3.0, 4.0]]))
    array([7.])
    """

    name = "the sum"

    def _formula(self, risks: Any) -> Any:
        return total(risks)

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        return np.ones((1, dimension)), np.zeros(1)

    def profile(self, dimension: int) -> Profile:
        return Profile.of(np.ones(dimension), [0], [1, 1], [0, 0])


@dataclass(frozen=True)
class Maximum(_Convex):
    """The largest of x_1, ..., x_d."""

    name = "the maximum"

    def _formula(self, risks: Any) -> Any:
        if isinstance(risks, np.ndarray):  # With the risks first, NumPy takes the maximum far faster.
            return np.moveaxis(risks, -1, 0).copy().max(0)
        return risks.amax(-1)

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        return np.eye(dimension), np.zeros(dimension)


@dataclass(frozen=True)
class StopLoss(_Convex):
    """(x_1 + ... + x_d - retention)⁺."""

    retention: float
    name = "the stop-loss"

    def __post_init__(self) -> None:
        object.__setattr__(self, "retention", number("The retention", self.retention))

    def _formula(self, risks: Any) -> Any:
        return (total(risks) - self.retention).clip(0)

    def pieces(self, dimension: int) -> tuple[Array, Array]:
        return np.outer([0.0, 1.0], np.ones(dimension)), np.array([0.0, -self.retention])

    def profile(self, dimension: int) -> Profile:
        return Profile.of(np.ones(dimension), [self.retention], [0, 1], [0, -self.retention])


@dataclass(frozen=True)
class Layer(FunctionOfSum):
    """min((x_1 + ... + x_d - retention)⁺, limit): what an excess-of-loss layer pays.

    >>> Layer(retention=5, limit=1.5).values(np.array([[3.0, 4.0], [3.0, 3.0]]))
    array([1.5, 1. ])
    """

    retention: float
    limit: float
    name = "the layer"
    growth = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "retention", number("The retention", self.retention))
        object.__setattr__(self, "limit", number("The layer's limit", self.limit, above=0))

    def outer(self, sums: Any) -> Any:
        return (sums - self.retention).clip(0, self.limit)

    def kinks(self) -> Array:
        return np.array([self.retention, self.retention + self.limit])

    def profile(self, dimension: int) -> Profile:
        knots = [self.retention, self.retention + self.limit]
        return Profile.of(np.ones(dimension), knots, [0, 1, 0], [0, -self.retention, self.limit])

    def extremes(self) -> tuple[float, float]:
        return 0.0, self.limit


@dataclass(frozen=True)
class Variance(Loss):
    """(x_1 + ... + x_d - c)², where c is the sum's mean under the reference.

    Its expectation is the sum's variance under every model that keeps that mean, as fixed marginals and martingales do.
    Outside a problem, and until it is `fitted`, c is the mean of the rows given.
    """

    _centre: float | None = field(default=None, init=False, repr=False)
    _dimension: int | None = field(default=None, init=False, repr=False)
    name = "the sum's squared deviation"
    growth = 2.0

    def _formula(self, risks: Any) -> Any:
        sums = total(risks)
        return (sums - (sums.mean() if self._centre is None else self._centre)) ** 2

    def fitted(self, means: Array) -> Loss:
        centred = copy(self)
        object.__setattr__(centred, "_centre", float(means.sum()))
        object.__setattr__(centred, "_dimension", len(means))
        return centred

    def curvature(self) -> tuple[float, float] | None:
        if self._dimension is None:
            return None
        return (2.0 if self._dimension == 1 else 0.0), 2.0 * self._dimension

    def steepness(self, low: Array, high: Array) -> Array | None:
        if self._centre is None:
            return None
        return np.full(len(low), 2 * max(abs(low.sum() - self._centre), abs(high.sum() - self._centre)))


class Custom(UserFunction):
    """Your torch function from (n, d) to (n,), or its dotted name.

    `lipschitz` declares that no partial derivative is larger in size. Bounds rest on it. A run checks it at the points
    that it visits, and warns if it is false.

    >>> Custom(lambda x: x.abs().sum(-1), lipschitz=1).values(np.array([[3.0, -4.0]]))
    array([7.])
    """

    def __init__(self, function: Callable[[Tensor], Tensor] | str, lipschitz: float | None = None) -> None:
        super().__init__(function)
        # The number hides the method of that name. Solvers ask `checked_loss`, which derives it from `steepness`.
        self.lipschitz: Any = None if lipschitz is None else number("lipschitz", lipschitz, at_least=0)

    def steepness(self, low: Array, high: Array) -> Array | None:
        return None if self.lipschitz is None else np.full(len(low), self.lipschitz)


def as_loss(loss: Loss | Callable[[Tensor], Tensor] | str) -> Loss:
    """A Loss from itself, from a plain torch function, or from a function's dotted name."""
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise InputError(f"{loss.__name__} is a class. Give an instance of it: {loss.__name__}(...).")
    return loss if isinstance(loss, Loss) else Custom(loss)  # type: ignore[arg-type]
