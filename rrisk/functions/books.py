"""A book that is a sum over its factors, for which shifts and martingales split into one problem on each line."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from rrisk.core.checks import numbers
from rrisk.core.errors import InputError
from rrisk.functions.base import Loss, UserFunction
from rrisk.functions.payoffs import Custom, Payoff

__all__ = ["FactorSum"]

Term: TypeAlias = Loss | Callable[[Tensor], Tensor] | str


class FactorSum(UserFunction, Payoff):
    """f(x) = f₁(x₁) + ... + f_d(x_d). At the order 2 it gets two proven sides in any dimension.

    Args:
        terms: One for each factor, or a single one for all of them. A term is a payoff of one coordinate, or a torch
            function of a column (n, 1), or that function's dotted name.
        lipschitz: The most that a function's value changes for each unit of its factor, such as a position's largest
            delta: one number, or one for each term. The proof needs it. A payoff object brings its own.

    Examples:
        >>> import numpy as np
        >>> from rrisk.functions.payoffs import Call
        >>> book = FactorSum([Call(100), lambda x: -2 * x.sin()], lipschitz=2)
        >>> book.values(np.array([[103.0, 0.0]]))
        array([3.])
    """

    def __init__(self, terms: Term | Sequence[Term], lipschitz: float | Sequence[float] | None = None) -> None:
        listed = list(terms) if isinstance(terms, Sequence) and not isinstance(terms, str) else None
        if listed == []:
            raise InputError("FactorSum has no terms. Give one for each factor.")
        given: list = listed or [terms]
        constants = [None] if lipschitz is None else list(numbers("lipschitz", lipschitz, at_least=0))
        if listed is None:
            given *= len(constants)
        if len(constants) not in (1, len(given)):
            raise InputError(f"FactorSum has {len(given)} terms and {len(constants)} values of lipschitz. Match them.")
        self._terms = tuple(
            term if isinstance(term, Loss) else Custom(term, lipschitz=constants[index % len(constants)])
            for index, term in enumerate(given)
        )
        for term in self._terms:
            term.check_dimension(1)
        self.dimension = None if listed is None and len(given) == 1 else len(given)

    def __call__(self, x: Tensor) -> Tensor:
        terms = FactorSum.factor_terms(self, x.shape[-1])
        return torch.stack([term(column) for term, column in zip(terms, x.split(1, -1), strict=True)]).sum(0)

    def __repr__(self) -> str:
        return f"FactorSum({', '.join(dict.fromkeys(map(repr, self._terms)))})"

    def check_dimension(self, dimension: int) -> None:
        if self.dimension not in (None, dimension):
            raise InputError(
                f"FactorSum has {self.dimension} terms, but the model has {dimension} factors. Give one term for each."
            )

    def factor_terms(self, dimension: int) -> Sequence[Loss]:
        return self._terms * dimension if self.dimension is None else self._terms
