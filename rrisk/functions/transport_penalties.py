"""What a model pays for lying far from the reference.

Every penalty is a convex function of the moment m = E|y - x|^order of the move from x to y, so one multiplier λ turns
it into a cost inside the integral: -charge(m) <= conjugate(λ) - λ m for every λ >= 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from rrisk.core.errors import InputError


@dataclass(frozen=True)
class PowerPenalty:
    """weight * W ** power, for the Wasserstein distance W of the given order.

    With power == order this is the cost weight * |y - x| ** order inside the integral.
    """

    order: float = 2.0
    weight: float = 1.0
    power: float = 2.0

    def __post_init__(self) -> None:
        _require("order", self.order, 1)
        _require("weight", self.weight, 0, strictly=True)
        _require("power", self.power, 1)
        if self.power < self.order:
            raise InputError(
                f"The penalty's power ({self.power}) is below the order of the distance ({self.order}), so it is not "
                "convex in the transport cost. Raise power, or lower order."
            )

    @property
    def is_cost(self) -> bool:
        """Whether the penalty is a cost inside the integral, whose multiplier is `weight`."""
        return self.power == self.order

    def at(self, h: float, exponent: float = 1.0) -> Penalty:
        """h * penalty(W / h ** exponent). The exponent is 1 for shifts and 1/2 for martingales."""
        if h == 0:
            return Ball(self.order, 0.0)
        return replace(self, weight=self.weight * h ** (1 - exponent * self.power))

    def charge(self, moment: Any) -> Any:
        """The penalty at this moment: a float, an array or a tensor."""
        return self.weight * moment ** (self.power / self.order)

    def slope(self, moment: Any) -> Any:
        """The derivative of `charge`: the multiplier at which this moment is best."""
        return self.weight * self.power / self.order * moment ** (self.power / self.order - 1)

    def budget(self, multiplier: float) -> float:
        """The moment at which `slope` equals the multiplier."""
        if self.is_cost:
            return 0.0 if multiplier <= self.weight else math.inf
        return _power(multiplier * self.order / (self.weight * self.power), self.order / (self.power - self.order))

    def conjugate(self, multiplier: float) -> float:
        """sup over m >= 0 of multiplier * m - charge(m)."""
        if self.is_cost:
            return self.budget(multiplier)
        return multiplier * self.budget(multiplier) * (1 - self.order / self.power)

    def best_move(self, rate: float, degree: float = 1.0) -> tuple[float, float]:
        """The distance W that maximises rate * W ** degree - penalty(W), and that maximum (φ* in the sensitivities)."""
        if rate <= 0 or (self.power == degree and rate <= self.weight):
            return 0.0, 0.0
        if self.power <= degree:
            return math.inf, math.inf
        distance = _power(rate * degree / (self.weight * self.power), 1 / (self.power - degree))
        return distance, rate * _power(distance, degree) * (1 - degree / self.power)


@dataclass(frozen=True)
class Ball:
    """Every model within `radius` of the reference, in the Wasserstein distance of the given order, is free."""

    order: float = 2.0
    radius: float = 0.0
    is_cost = False
    power = math.inf

    def __post_init__(self) -> None:
        _require("order", self.order, 1)
        _require("radius", self.radius, 0)

    def at(self, h: float, exponent: float = 1.0) -> Penalty:
        return replace(self, radius=self.radius * h**exponent)

    def charge(self, moment: Any) -> Any:
        """Zero. The caller keeps the moment within `budget`."""
        return 0 * moment

    def budget(self, multiplier: float = 0.0) -> float:
        return float(self.radius**self.order)

    def conjugate(self, multiplier: float) -> float:
        return multiplier * self.budget()

    def best_move(self, rate: float, degree: float = 1.0) -> tuple[float, float]:
        return self.radius, max(rate, 0.0) * self.radius**degree


Penalty = PowerPenalty | Ball


def transport_penalty(
    order: float = 2.0, weight: float = 1.0, power: float | None = None, radius: float | None = None
) -> Penalty:
    """A hard radius if one is given; else weight * W ** power; without a power, the cost inside the integral.

    >>> transport_penalty(order=2).at(0.5).weight
    2.0
    """
    if radius is None:
        return PowerPenalty(order, weight, order if power is None else power)
    if power is not None:
        raise InputError("A hard radius and a penalty's power exclude each other. Set one of radius and power to null.")
    return Ball(order, radius)


def _power(base: float, exponent: float) -> float:
    try:
        return float(base) ** float(exponent)
    except OverflowError:
        return math.inf


def _require(name: str, value: object, least: float, strictly: bool = False) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not least <= number < math.inf or (strictly and number == least):
        raise InputError(
            f"{name} must be a finite number {'above' if strictly else 'of at least'} {least}, not {value!r}."
        )
