"""What a model pays for lying far from the reference.

A penalty φ is a function of the model's mean transport cost m, which for a Wasserstein distance W is W ** order. One
multiplier λ turns it into a cost inside the integral: -φ(m) <= φ*(λ) - λ m for every λ >= 0. All penalties offer:

| Member | Meaning |
|---|---|
| `penalty(m)` | φ(m) |
| `slope(m)` | φ'(m): the multiplier at which m is best |
| `budget(λ)` | The m that is best at this multiplier |
| `conjugate(λ)` | φ*(λ), the supremum of λ m - φ(m) |
| `fixed_multiplier` | The slope of a linear φ, which leaves no multiplier to search for; else None |

Users state a limit on an aggregation's distance as a `Radius` or a `Penalty`, which `as_penalty` turns into these.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from rrisk.core.checks import number
from rrisk.core.errors import InputError
from rrisk.core.user_code import overrides

__all__ = ["Penalty"]


@dataclass(frozen=True)
class PowerPenalty:
    """weight * W ** power, for the Wasserstein distance W of the given order.

    With power == order this is the cost weight * |y - x| ** order inside the integral. Costs and multipliers may be
    floats, arrays or tensors.
    """

    order: float = 2.0
    weight: float = 1.0
    power: float = 2.0

    def __post_init__(self) -> None:
        number("order", self.order, at_least=1)
        number("weight", self.weight, above=0)
        number("power", self.power, at_least=1)
        if self.power < self.order:
            raise InputError(
                f"The penalty's power ({self.power}) is below the order of the distance ({self.order}), so it is not "
                "convex in the transport cost. Raise power, or lower order."
            )

    def __call__(self, cost: Any) -> Any:
        return self.weight * _power(cost, self.power / self.order)

    @property
    def is_cost(self) -> bool:
        """Whether the penalty is a cost inside the integral, whose multiplier is `weight`."""
        return self.power == self.order

    @property
    def fixed_multiplier(self) -> float | None:
        return self.weight if self.is_cost else None

    def scaled(self, h: float, exponent: float = 1.0) -> PowerPenalty | Ball:
        """h * penalty(W / h ** exponent). The exponent is 1 for shifts and 1/2 for martingales."""
        if h == 0:
            return Ball(self.order, 0.0)
        return replace(self, weight=self.weight * h ** (1 - exponent * self.power))

    def slope(self, cost: Any) -> Any:
        return self.weight * self.power / self.order * _power(cost, self.power / self.order - 1)

    def budget(self, multiplier: float) -> float:
        if self.is_cost:
            return 0.0 if multiplier <= self.weight else math.inf
        return _power(float(multiplier) / self.slope(1.0), self.order / (self.power - self.order))

    def conjugate(self, multiplier: Any) -> Any:
        if self.is_cost:
            return 0.0 * multiplier if multiplier <= self.weight else math.inf
        ratio = (float(multiplier) if isinstance(multiplier, Real) else multiplier) / self.slope(1.0)
        return self.weight * (self.power / self.order - 1) * _power(ratio, self.power / (self.power - self.order))

    def best_move(self, rate: float, degree: float = 1.0) -> tuple[float, float]:
        """The distance W that maximises rate * W ** degree - penalty(W), and that maximum (φ* in the sensitivities)."""
        if rate <= 0 or (self.power == degree and rate <= self.weight):
            return 0.0, 0.0
        if self.power <= degree:
            return math.inf, math.inf
        distance = _power(float(rate * degree / (self.weight * self.power)), 1 / (self.power - degree))
        return distance, rate * _power(distance, degree) * (1 - degree / self.power)


@dataclass(frozen=True)
class Ball:
    """Every model within `radius` of the reference, in the Wasserstein distance of the given order, is free."""

    order: float = 2.0
    radius: float = 0.0
    is_cost = False
    fixed_multiplier = None
    power = math.inf

    def __post_init__(self) -> None:
        number("order", self.order, at_least=1)
        number("radius", self.radius, at_least=0)

    def __call__(self, cost: Any) -> Any:
        """Zero. The caller keeps the cost within `budget`."""
        return 0 * cost

    def scaled(self, h: float, exponent: float = 1.0) -> Ball:
        return replace(self, radius=self.radius * h**exponent)

    def slope(self, cost: Any) -> float:
        return 0.0

    def budget(self, multiplier: float = 0.0) -> float:
        return float(self.radius**self.order)

    def conjugate(self, multiplier: Any) -> Any:
        return multiplier * self.budget()

    def best_move(self, rate: float, degree: float = 1.0) -> tuple[float, float]:
        return self.radius, max(rate, 0.0) * self.radius**degree


class OwnPenalty:
    """A user's non-decreasing function of costs up to `largest`, with everything else worked out from its values.

    If it is not convex, `conjugate` errs high by up to 1% of λ m, so dual values remain bounds.
    """

    fixed_multiplier = None

    def __init__(self, function: Callable[[float], float], largest: float) -> None:
        self._function = function
        self._costs = np.append(0.0, (largest or 1.0) * np.geomspace(1e-13, 1, 3000))
        self._values = np.array([self(cost) for cost in self._costs])
        finite = np.isfinite(self._values)
        rounding = 1e-12 * np.abs(self._values[finite])
        rising = finite[0] and (self._values[finite][1:] >= (self._values[finite] - rounding)[:-1]).all()
        if not rising or (self._values[finite.sum() :] != math.inf).any() or self._values[0] != 0:
            raise InputError("A penalty must be 0 at distance 0, and must not fall as the distance grows. Correct it.")
        costs, values = self._costs[finite], self._values[finite]
        chords = values[:-2] + (values[2:] - values[:-2]) * np.diff(costs)[:-1] / (costs[2:] - costs[:-2])
        cancelled = 1e-15 * min(values[-1], 1.0)  # As in exp(m) - 1. A huge charge far out must not hide a bend.
        self._convex = bool((values[1:-1] <= chords + rounding[2:] + cancelled).all())

    def __call__(self, cost: float) -> float:
        try:
            return float(self._function(float(cost)))
        except OverflowError:
            return math.inf

    def slope(self, cost: float) -> float:
        step = 1e-7 * max(cost, self._costs[1])
        below = max(cost - step, 0.0)
        return (self(below + step) - self(below)) / step

    def budget(self, multiplier: float) -> float:
        best = int((min(multiplier, 1e200) * self._costs - self._values).argmax())
        low, high = self._costs[max(best - 1, 0)], self._costs[min(best + 1, len(self._costs) - 1)]
        for _ in range(70):  # A ternary search, which a kink or a jump to infinity does not trouble.
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            if multiplier * (right - left) > self(right) - self(left):
                low = left
            else:
                high = right
        return float(low)

    def conjugate(self, multiplier: Any) -> Any:
        level = float(multiplier.detach() if hasattr(multiplier, "detach") else multiplier)
        if self._convex:
            cost = self.budget(level)
            return multiplier * cost - self(cost)
        cell = int((level * self._costs[1:] - self._values[:-1]).argmax())
        return multiplier * float(self._costs[cell + 1]) - float(self._values[cell])


WassersteinPenalty = PowerPenalty | Ball
TransportPenalty = PowerPenalty | Ball | OwnPenalty


@dataclass(frozen=True)
class Radius:
    """No charge up to `size`, and nothing allowed beyond."""

    size: float

    @property
    def at(self) -> dict[str, float]:
        return {"radius": self.size}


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


def transport_penalty(
    order: float = 2.0, weight: float = 1.0, power: float | None = None, radius: float | None = None
) -> WassersteinPenalty:
    """A hard radius if one is given; else weight * W ** power; without a power, the cost inside the integral.

    >>> transport_penalty(order=2).scaled(0.5).weight
    2.0
    """
    if radius is None:
        return PowerPenalty(order, weight, order if power is None else power)
    if power is not None:
        raise InputError("A hard radius and a penalty's power exclude each other. Set one of radius and power to null.")
    return Ball(order, radius)


def _power(base: Any, exponent: float) -> Any:
    try:
        return base**exponent
    except OverflowError:
        return math.inf
