"""How an aggregation problem states its limit on the distance. Solvers work with `rrisk.functions.penalties`."""

import math
from dataclasses import dataclass
from typing import Any

from rrisk.core.checks import number
from rrisk.functions.penalties import Ball, OwnPenalty, PowerPenalty, TransportPenalty
from rrisk.functions.user_code import overrides

__all__ = ["Penalty"]


@dataclass(frozen=True)
class Radius:
    """No charge up to `size`, and nothing allowed beyond."""

    size: float

    @property
    def at(self) -> dict[str, float]:
        return {"radius": self.size}

    def charge(self, distance: float) -> float:
        return 0.0

    def conjugate(self, price: Any) -> Any:
        """The largest price x distance - charge."""
        return price * self.size

    def demand(self, price: float) -> float:
        """The distance worth buying if each unit of it gains `price`."""
        return self.size

    def marginal_charge(self, distance: float) -> float:
        return 0.0


@dataclass(frozen=True)
class Penalty:
    """φ(d) = scale x d^power / power, on the distance d. Power 1 is linear; power inf is the radius 1.

    Source: Eckstein, Kupper and Pohl (2020).

    >>> Penalty(power=2, scale=4).charge(0.5)
    0.5
    """

    power: float = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", number("The penalty's power", self.power, at_least=1, infinite=True))
        object.__setattr__(self, "scale", number("The penalty's scale", self.scale, above=0))

    @property
    def at(self) -> dict[str, float]:
        return {"power": self.power, "scale": self.scale}

    def charge(self, distance: float) -> float:
        """φ(distance). A subclass may replace it with any non-decreasing function that starts at 0."""
        if math.isinf(self.power) and distance > 1:
            return math.inf
        return self._formula()(distance)

    def marginal_charge(self, distance: float) -> float:
        """φ'(distance)."""
        return self._formula().slope(distance)

    def conjugate(self, price: Any) -> Any:
        """φ*(λ), the supremum of λ d - φ(d), at the multiplier λ = `price`."""
        return self._formula().conjugate(price)

    def demand(self, price: float) -> float:
        """The distance at which that supremum is taken."""
        return self._formula().budget(price)

    def _formula(self) -> PowerPenalty | Ball:
        return Ball(1.0, 1.0) if math.isinf(self.power) else PowerPenalty(1.0, self.scale / self.power, self.power)


Budget = Radius | Penalty


def as_penalty(budget: Budget, largest_cost: float) -> TransportPenalty:
    """The limit as solvers use it, where no model costs more than `largest_cost`."""
    if isinstance(budget, Radius):
        return Ball(1.0, budget.size if math.isfinite(budget.size) else largest_cost)
    return OwnPenalty(budget.charge, largest_cost) if overrides(budget, "charge") else budget._formula()
