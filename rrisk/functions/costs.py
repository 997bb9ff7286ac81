"""The cost of moving one scenario to another. The radius caps its mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rrisk.core.checks import Array, number, numbers
from rrisk.core.errors import InputError

__all__ = ["L1", "Cost", "Euclidean", "Lp", "Rank"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Cost:
    """A function of the weighted differences w_i (x_i - y_i).

    `weights` is one number, a list, or a mapping by name. None takes 1 / (standard deviation), so that the radius is
    free of units.
    """

    weights: Any = None
    separable: ClassVar[bool] = True
    on_ranks: ClassVar[bool] = False

    @property
    def exponent(self) -> float:
        return 1.0

    def of(self, differences: Any) -> Any:
        """The cost of weighted differences along the last axis, for arrays and tensors alike."""
        sizes = abs(differences)
        return (sizes if self.exponent == 1 else sizes**self.exponent).sum(-1)

    def given_weights(self, names: Sequence[str]) -> Array | None:
        weights = self.weights
        if weights is None:
            return np.ones(len(names)) if self.on_ranks else None
        if isinstance(weights, Mapping):
            if set(map(str, weights)) != set(names):
                raise InputError(f"The cost's weights name {list(weights)}. Give one for each of {list(names)}.")
            weights = [{str(name): weight for name, weight in weights.items()}[name] for name in names]
        found = numbers("A weight of the cost", weights, above=0)
        if len(found) not in (1, len(names)):
            raise InputError(f"The cost has {len(found)} weights. Give one number, or one for each of {list(names)}.")
        return np.broadcast_to(found, len(names)).copy()


class L1(Cost):
    """Σ w_i |x_i - y_i|."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Lp(Cost):
    """Σ (w_i |x_i - y_i|)^power. The radius caps its mean, with no root taken."""

    power: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", number("The cost's power", self.power, at_least=1, at_most=8))

    @property
    def exponent(self) -> float:
        return self.power


class Euclidean(Cost):
    """The square root of Σ (w_i (x_i - y_i))²."""

    separable = False

    def of(self, differences: Any) -> Any:
        return (differences * differences).sum(-1) ** 0.5


class Rank(Cost):
    """Σ w_i |F_i(x_i) - F_i(y_i)|, a distance between copulas. The weights are 1 by default."""

    on_ranks = True
