"""The cost of moving one scenario to another. The radius caps its mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rrisk.core.checks import Array, number, numbers
from rrisk.core.errors import InputError
from rrisk.core.user_code import overrides
from rrisk.distributions.sample import by_label
from rrisk.functions import probes
from rrisk.functions.base import numpy_or_torch

__all__ = ["L1", "Cost", "Euclidean", "Lp", "Rank"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Cost:
    """A function of the weighted differences w_i (x_i - y_i).

    `weights` is one number, a list, or a mapping or Series by name. None takes 1 / (standard deviation), so that the
    radius is free of units. A subclass may replace `of` with any function that is 0 at no move and never negative.

    Attributes:
        separable: Whether the cost is Σ |w_i (x_i - y_i)| ** exponent.
        euclidean: Whether it is the Euclidean norm of the weighted differences.
        on_ranks: Whether it compares the ranks F_i(x_i) and not the values.
    """

    weights: float | Sequence[float] | Mapping[str, float] | None = None
    separable: ClassVar[bool] = True
    euclidean: ClassVar[bool] = False
    on_ranks: ClassVar[bool] = False

    @property
    def exponent(self) -> float:
        return 1.0

    def of(self, differences: Any) -> Any:
        """The cost of weighted differences along the last axis, for arrays and tensors alike."""
        sizes = abs(differences)
        return (sizes if self.exponent == 1 else sizes**self.exponent).sum(-1)

    def given_weights(self, names: Sequence[str]) -> Array | None:
        weights: Any = self.weights
        if weights is None:
            return np.ones(len(names)) if self.on_ranks else None
        weights = by_label(weights, names, "cost weights")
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
    euclidean = True

    def of(self, differences: Any) -> Any:
        return (differences * differences).sum(-1) ** 0.5


class Rank(Cost):
    """Σ w_i |F_i(x_i) - F_i(y_i)|, a distance between copulas. The weights are 1 by default."""

    on_ranks = True


class OwnCost(Cost):
    """A user's cost, of which nothing is known but its values. It takes arrays and tensors, whichever `given` does."""

    separable = False

    def __init__(self, given: Cost, dimension: int) -> None:
        super().__init__(weights=given.weights)
        self.given = given
        self.on_ranks = given.on_ranks  # type: ignore[misc]
        moves = probes.probe_points(np.zeros((1, dimension)), "anywhere")[probes.PROBED_ROWS - 1 :]
        costs = probes.where_defined(self.of)(moves)
        if costs[0] != 0 or not (np.isfinite(costs) & (costs >= 0)).all():
            raise InputError(
                f"{type(given).__name__}.of must map differences of shape (n, d) to n finite costs: 0 for no move, and "
                "none negative. Reduce over the last axis, as in abs(differences).sum(-1)."
            )
        if probes.noise_level(self.of, moves, costs):
            raise InputError("The cost is random, so no model has a definite distance. Draw its random numbers once.")
        probes.require_independent_rows(self.of, moves, costs, 0.0, "the cost")

    def of(self, differences: Any) -> Any:
        rows = differences.reshape(-1, differences.shape[-1])
        found = numpy_or_torch(self.given.of, rows)
        if getattr(rows, "requires_grad", False) and not found.requires_grad:  # It detaches, and a cost needs slopes.
            from rrisk.functions.calling import differentiable

            found = differentiable(self.of, rows)
        return found.reshape(differences.shape[:-1])

    def given_weights(self, names: Sequence[str]) -> Array | None:
        return self.given.given_weights(names)


def checked_cost(cost: Cost, dimension: int) -> Cost:
    """The cost with flags that describe it: a user's own is neither `separable` nor `euclidean`."""
    if not isinstance(cost, Cost):
        raise InputError(f"{cost!r} is not a cost. Use one from rrisk.functions.costs, such as L1().")
    if isinstance(cost, OwnCost):
        cost = cost.given
    known = cost.exponent >= 1 if cost.separable else cost.exponent == 1
    return cost if known and not overrides(cost, "of", "separable", "euclidean") else OwnCost(cost, dimension)
