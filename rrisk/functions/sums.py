"""Losses that are a monotone function of a sum of per-risk functions. Aggregation proves both sides for these."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array, choice, count, numbers
from rrisk.core.errors import InputError
from rrisk.core.user_code import imported
from rrisk.functions.base import Loss, column_labels, label_order, numpy_or_torch

__all__ = ["FunctionOfSum", "Trigger"]

Elementwise = Callable[[Any], Any] | str


class FunctionOfSum(Loss):
    """G(u_1(x_1) + ... + u_d(x_d)), for a function G that never falls or never rises, and any functions u_i.

    Each function maps a vector to a vector, entry by entry, and may be written for NumPy or for torch. A subclass may
    define the methods `outer` and `terms` instead.

    Args:
        outer: G, or its dotted name. None is the identity.
        terms: One function for all risks, a list with one for each, or a mapping by the risks' names. None, and a risk
            that the mapping leaves out, stand for the identity.

    >>> capped = FunctionOfSum(np.sqrt, terms=lambda x: x.clip(0, 5))
    >>> capped.values(np.array([[4.0, 70.0]]))
    array([3.])
    """

    _outer: Callable[[Any], Any] | None = None
    _terms: Any = None

    def __init__(
        self,
        outer: Elementwise | None = None,
        terms: Elementwise | Sequence[Elementwise | None] | Mapping[str, Elementwise] | None = None,
    ) -> None:
        self._outer = _function(outer)
        if isinstance(terms, Mapping):
            self._terms = {str(name): _function(term) for name, term in terms.items()}
        elif isinstance(terms, list | tuple):
            self._terms = [_function(term) for term in terms]
        else:
            self._terms = _function(terms)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self._outer, '__name__', '')})"

    def outer(self, sums: Any) -> Any:
        """G at each sum, for arrays and tensors alike."""
        return _applied(self._outer, sums)

    def terms(self, risks: Any) -> Any:
        """The u_i(x_i), in the shape (..., d) of `risks`, for arrays and tensors alike."""
        if isinstance(self._terms, dict):
            raise unnamed(self)
        if not isinstance(self._terms, list):
            return _applied(self._terms, risks)
        return side_by_side([_applied(term, risks[..., risk]) for risk, term in enumerate(self._terms)])

    def kinks(self) -> Array | None:
        """The sums between which G is linear, if it is a continuous broken line."""
        return np.empty(0) if self._outer is None else None

    def named(self, names: Sequence[str]) -> Self:
        if not isinstance(self._terms, dict):
            return self
        for name in self._terms:
            choice("A risk in terms", name, names)
        ordered = copy(self)
        ordered._terms = [self._terms.get(name) for name in names]
        return ordered

    def check_dimension(self, dimension: int) -> None:
        if isinstance(self._terms, list) and len(self._terms) != dimension:
            raise InputError(f"The loss has {len(self._terms)} terms. Give {dimension}, one for each risk.")

    def _formula(self, risks: Any) -> Any:
        return self.outer(total(self.terms(risks)))


class Trigger(FunctionOfSum):
    """1 if at least `needed` of the risks pass their own thresholds, and else 0. Its mean is that event's probability.

    `thresholds` is one number, a list, or a mapping or Series by name. By default all risks must pass.

    >>> Trigger([1, 5, 5], needed=2).values(np.array([[2.0, 6.0, 0.0], [2.0, 5.0, 0.0]]))
    array([1., 0.])
    """

    name = "the trigger"
    growth = 0.0

    def __init__(self, thresholds: float | Sequence[float] | Mapping[str, float], needed: int | None = None) -> None:
        self._names = [str(name) for name in thresholds] if isinstance(thresholds, Mapping) else None
        self._labels = column_labels(thresholds)
        given = thresholds.values() if isinstance(thresholds, Mapping) else thresholds
        self.thresholds = np.array(numbers("A threshold of the trigger", given))
        self.needed = None if needed is None else count("The trigger's needed", needed)

    def __repr__(self) -> str:
        return f"Trigger({self.thresholds.tolist()}, needed={self.needed})"

    def terms(self, risks: Any) -> Any:
        if self._names is not None:
            raise unnamed(self)
        is_array = isinstance(risks, np.ndarray)
        passed = risks > (self.thresholds if is_array else risks.new_tensor(self.thresholds))
        ones = passed.astype(float) if is_array else passed.to(risks.dtype)
        # Counting the risks that fall short lets `outer` do without the dimension.
        return ones if self.needed is not None else ones - 1

    def outer(self, sums: Any) -> Any:
        return 0 * sums + (sums >= (self.needed or 0))

    def kinks(self) -> None:
        return None

    def named(self, names: Sequence[str]) -> Self:
        if self._names is not None and sorted(self._names) != sorted(names):
            raise InputError(f"The trigger's thresholds name {self._names}. Give one for each of {list(names)}.")
        ordered = copy(self)
        if self._names is not None:
            ordered.thresholds = self.thresholds[[self._names.index(name) for name in names]]
        elif self._labels is not None:
            ordered.thresholds = self.thresholds[label_order(self._labels, names, "thresholds")]
        ordered._names = ordered._labels = None
        return ordered

    def check_dimension(self, dimension: int) -> None:
        if len(self.thresholds) not in (1, dimension):
            raise InputError(f"The trigger has {len(self.thresholds)} thresholds. Give one number, or {dimension}.")
        if (self.needed or 0) > dimension:
            raise InputError(f"The trigger needs {self.needed} risks, but there are only {dimension}. Lower needed.")

    def extremes(self) -> tuple[float, float]:
        return 0.0, 1.0


def total(risks: Any) -> Any:
    """The sum over the last axis. NumPy sums short rows far slower than it multiplies by a vector."""
    return risks @ np.ones(risks.shape[-1]) if isinstance(risks, np.ndarray) else risks.sum(-1)


def side_by_side(columns: list[Any]) -> Any:
    """Arrays or tensors, stacked along a new last axis."""
    if isinstance(columns[0], np.ndarray | np.floating):
        return np.stack(columns, -1)
    import torch

    return torch.stack(columns, -1)


def unnamed(loss: Loss) -> InputError:
    return InputError(
        f"{loss.name.capitalize()} refers to risks by name, and these have none. Call its named([...]) with their "
        "names first, or refer to them by position."
    )


def _function(given: Any) -> Callable[[Any], Any] | None:
    function = imported(given)
    if function is not None and not callable(function):
        raise InputError(f"{given!r} is not a function. Give outer and terms as functions of a vector, or None.")
    return function


def _applied(function: Callable[[Any], Any] | None, points: Any) -> Any:
    """A user's function of a vector, at an array or a tensor of any shape, whichever it was written for."""
    if function is None:
        return points
    try:
        found = numpy_or_torch(lambda rows: function(rows[:, 0]), points.reshape(-1, 1))
    except (TypeError, RuntimeError, AttributeError, ValueError, IndexError) as error:
        raise InputError(
            f"A function of the loss failed on a vector: {error}. Write it with NumPy or torch operations, such as "
            "np.maximum or np.where in place of max or if."
        ) from error
    if found.shape != (length := math.prod(points.shape),):
        raise InputError(
            f"A function of the loss returned the shape {tuple(found.shape)} for {length} numbers. It must act entry "
            "by entry."
        )
    return found.reshape(points.shape)
