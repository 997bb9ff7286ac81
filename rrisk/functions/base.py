"""The base class of every loss and payoff, with the members that declare its structure. It loads no torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.user_code import imported
from rrisk.distributions.sample import by_label

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Profile:
    """The function g(direction · x), where g is `slopes[k] * s + intercepts[k]` between `knots[k - 1]` and `knots[k]`.

    There is one more segment than knots, and g may jump at a knot. A call struck at 1 and capped at 0.2 is:

    >>> Profile.of([1], [1, 1.2], [0, 1, 0], [0, -1, 0.2]).at(np.array([0.5, 1.125, 2]))
    array([0.   , 0.125, 0.2  ])
    """

    direction: Array
    knots: Array
    slopes: Array
    intercepts: Array

    @classmethod
    def of(cls, *parts: ArrayLike) -> Profile:
        """From the four fields in order, as lists or arrays."""
        return cls(*(np.asarray(part, dtype=np.float64) for part in parts))

    @property
    def continuous(self) -> bool:
        """Whether the segments meet at every knot, up to rounding."""
        rises = np.array([self.slopes[:-1], self.slopes[1:]]) * self.knots
        intercepts = np.array([self.intercepts[:-1], self.intercepts[1:]])
        left, right = rises + intercepts
        return bool((np.abs(right - left) <= 1e-14 * (np.abs(rises) + np.abs(intercepts)).sum(0)).all())

    def at(self, levels: Array) -> Array:
        """g at each level. At a knot, it takes the segment on the left."""
        segments = np.searchsorted(self.knots, levels)
        return self.slopes[segments] * levels + self.intercepts[segments]


class Loss:
    """A function of a scenario, from (..., d) to (...): a loss of d risks, or a payoff of d prices.

    A new one defines `__call__` with torch operations. The rest are optional declarations, which fill the `Structure`
    from which solvers prove bounds; None means "not known". A subclass that replaces the function does not inherit its
    parent's declarations, and its own are checked at the points that a run visits.

    >>> class Shortfall(Loss):
    ...     def __call__(self, risks):
    ...         return (10 - risks.sum(-1)).relu()
    ...
    ...     def pieces(self, dimension):
    ...         return np.outer([0, -1], np.ones(dimension)), np.array([0, 10])
    >>> Shortfall().values(np.array([[3.0, 4.0]]))
    array([3.])

    Attributes:
        name: How titles and messages call it.
        dimension: The number of coordinates that it takes. None stands for any.
        growth: An exponent with |f(x)| <= C (1 + |x|) ** growth.
        convex_in_prices: Whether it is convex wherever no coordinate is negative.
    """

    name = "the loss"
    dimension: int | None = None
    growth: float | None = None
    convex_in_prices = False

    def __call__(self, risks: Tensor) -> Tensor:
        return self._formula(risks)

    def _formula(self, risks: Any) -> Any:
        """The function for arrays and tensors alike. A built-in loss that defines it is valued without torch."""
        raise NotImplementedError

    def values(self, risks: Array) -> Array:
        """The function of a NumPy array, in float64."""
        if type(self).__call__ is Loss.__call__:
            return self._formula(np.asarray(risks, dtype=np.float64))
        return require_finite(through_torch(self, risks), risks)

    def gradient(self, risks: Array) -> Array:
        """The partial derivatives at each row, with 0 where one is not finite."""
        import torch

        with torch.enable_grad():
            inputs = torch.tensor(risks, requires_grad=True)
            total = self(inputs).sum()
            found = torch.autograd.grad(total, inputs, allow_unused=True)[0] if total.requires_grad else None
        return np.zeros(risks.shape) if found is None else np.nan_to_num(found.numpy(), posinf=0, neginf=0)

    def named(self, names: Sequence[str]) -> Self:
        """The function of coordinates with these names, in this order. Only one that refers to them by name changes."""
        return self

    def fitted(self, means: Array) -> Loss:
        """The loss under a reference with these means. Only a loss that is centred on them changes."""
        self.check_dimension(len(means))
        return self

    def check_dimension(self, dimension: int) -> None:
        """Raise an InputError unless the function takes this many coordinates."""
        if self.dimension is not None and self.dimension != dimension:
            raise InputError(
                f"{type(self).__name__} takes {self.dimension} coordinate(s), but the model has {dimension}. "
                "Choose a payoff for that many (basket_call, max_call, min_put, geometric_put), or select columns."
            )

    def pieces(self, dimension: int) -> tuple[Array, Array] | None:
        """Slopes (k, d) and intercepts (k,), if the function is the maximum of these affine functions."""
        return None

    def profile(self, dimension: int) -> Profile | None:
        """The function as a piecewise-linear function of one linear form, if it is one."""
        return None

    def factor_terms(self, dimension: int) -> Sequence[Loss] | None:
        """A function of one coordinate for each coordinate, if the function is their sum."""
        return None

    def extremes(self) -> tuple[float, float] | None:
        """Bounds from below and above on the function itself."""
        return None

    def curvature(self) -> tuple[float, float] | None:
        """Bounds from below and above on the eigenvalues of the Hessian, if the function is smooth."""
        return None

    def lipschitz(self, dimension: int) -> float | None:
        """A Lipschitz constant for the Euclidean norm."""
        gradients = gradients_of(self.pieces(dimension), self.profile(dimension))
        return None if gradients is None else float(np.linalg.norm(gradients, axis=1).max())

    def steepness(self, low: Array, high: Array) -> Array | None:
        """For each coordinate, a bound on the size of the partial derivative between two corners."""
        if (gradients := gradients_of(self.pieces(len(low)), self.profile(len(low)))) is not None:
            return np.abs(gradients).max(0)
        constant = self.lipschitz(len(low))
        return None if constant is None else np.full(len(low), constant)


def column_labels(given: object) -> pd.Index | None:
    """The labels of a Series with an entry for each coordinate, or of a DataFrame with a column for each."""
    return given.axes[-1] if isinstance(given, pd.Series | pd.DataFrame) else None


def label_order(labels: pd.Index, names: Sequence[str], what: str) -> np.ndarray:
    """The position among the `labels` of each of the first so many `names`."""
    return by_label(pd.Series(range(len(labels)), labels), names[: len(labels)], what).to_numpy()


def gradients_of(pieces: tuple[Array, Array] | None, profile: Profile | None) -> Array | None:
    """Every gradient (k, d) that a continuous, piecewise-linear function has."""
    if pieces is not None:
        return pieces[0]
    return np.outer(profile.slopes, profile.direction) if profile and profile.continuous else None


class UserFunction(Loss):
    """What `losses.Custom` and `payoffs.Custom` share: a plain function of a matrix of scenarios."""

    def __init__(self, function: Callable[[Tensor], Tensor] | str) -> None:
        self.function = imported(function)
        if not callable(self.function):
            raise InputError(
                f"{self.name.capitalize()} must be a function of a torch tensor, and {function!r} is not a function. "
                "Give one, or a loss from rrisk.functions."
            )

    def __call__(self, risks: Tensor) -> Tensor:
        from rrisk.functions.calling import row_by_row

        return row_by_row(self.function, risks, self.name)

    def __repr__(self) -> str:
        return f"Custom({getattr(self.function, '__name__', type(self.function).__name__)})"


def through_torch(function: Callable[[Tensor], Tensor], points: ArrayLike) -> Array:
    """A torch function of a NumPy array, in float64."""
    import torch

    with torch.no_grad():
        return function(torch.from_numpy(np.array(points, dtype=np.float64))).detach().double().numpy()


def numpy_or_torch(function: Callable[[Any], Any], rows: Any) -> Any:
    """A user's function of rows (n, d), written for NumPy or for torch, at an array or a tensor."""
    if isinstance(rows, np.ndarray):
        with suppress(TypeError, RuntimeError, AttributeError):
            return np.asarray(function(rows.astype(float)), dtype=float)
    from rrisk.functions.calling import call_placed, differentiable

    if isinstance(rows, np.ndarray):
        return through_torch(partial(call_placed, function), rows)
    with suppress(TypeError, RuntimeError, AttributeError, ValueError):
        return call_placed(function, rows.clone()).to(rows.dtype)
    return differentiable(partial(numpy_or_torch, function), rows)


def require_finite(found: Array, risks: Array) -> Array:
    """Return the losses `found` at `risks`, unless one of them is not finite."""
    if not np.isfinite(found).all():
        where = tuple(np.argwhere(~np.isfinite(found))[0])
        raise InputError(
            f"The loss is {found[where]} at {risks[where].tolist()}. Make it finite for every combination of "
            "the risks' values."
        )
    return found


def sizes_of(values: Array) -> Array:
    """For each value, the size against which its rounding is measured: its own, plus a typical one."""
    sizes = np.abs(values)
    telling = sizes[np.isfinite(sizes) & (sizes > 0)]
    return sizes + (np.median(telling) if telling.size else 0.0)
