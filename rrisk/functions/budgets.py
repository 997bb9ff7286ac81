"""What limits the distance from the reference: a radius, or a penalty on the distance."""

import math
from dataclasses import dataclass
from typing import Any

from rrisk.core.checks import number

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
    """φ(d) = scale x d^power / power, charged on the distance d. Power 1 is linear; power inf is the radius 1."""

    power: float = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", number("The penalty's power", self.power, at_least=1, infinite=True))
        object.__setattr__(self, "scale", number("The penalty's scale", self.scale, above=0))

    @property
    def at(self) -> dict[str, float]:
        return {"power": self.power, "scale": self.scale}

    def charge(self, distance: float) -> float:
        return self.scale * _power(distance, self.power) / self.power

    def conjugate(self, price: Any) -> Any:
        if self.power == 1:
            return price * 0.0 if price <= self.scale else math.inf
        dual_power = self.power / (self.power - 1)
        return self.scale * _power(price / self.scale, dual_power) / dual_power

    def demand(self, price: float) -> float:
        if self.power == 1:
            return math.inf if price > self.scale else 0.0
        return _power(price / self.scale, 1 / (self.power - 1))

    def marginal_charge(self, distance: float) -> float:
        return self.scale * _power(distance, self.power - 1)


Budget = Radius | Penalty


def fixed_price(budget: Budget) -> float | None:
    """A linear penalty sets the multiplier itself, so there is none to search for."""
    return budget.scale if isinstance(budget, Penalty) and budget.power == 1 else None


def _power(base: Any, exponent: float) -> Any:
    try:
        return base**exponent
    except OverflowError:
        return math.inf
