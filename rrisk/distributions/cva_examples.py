"""The FX forward in section 5.2 of Glasserman and Yang, Bounding wrong-way risk in CVA calculation (2015)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from rrisk.core.checks import Array, count, number
from rrisk.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class FXForward:
    """Simulates the discounted value of a forward that receives dollars, and the `exchange_rate` behind it.

    The rate, in foreign units for a dollar, takes Euler steps of an Ornstein-Uhlenbeck process. The forward pays
    `notional * (rate - strike) / rate` at maturity. The defaults are those of Glasserman and Yang (2015), section 5.2.

    Examples:
        >>> FXForward(steps=4)(np.random.default_rng(0), 100)["exposure"].shape
        (100, 4)
    """

    spot: float = 1000.0
    mean: float = 1000.0
    strike: float = 1000.0
    reversion: float = 0.3
    volatility: float = 50.0
    discount_rate: float = 0.03
    notional: float = 1e6
    maturity: float = 10.0
    steps: int = 20

    def __post_init__(self) -> None:
        for name in ("spot", "mean", "strike", "maturity"):
            number(name, getattr(self, name), above=0)
        for name in ("discount_rate", "notional"):
            number(name, getattr(self, name))
        object.__setattr__(self, "steps", count("steps", self.steps))
        number("volatility", self.volatility, at_least=0)
        number("reversion", self.reversion, at_least=0, at_most=self.steps / self.maturity)

    @property
    def dates(self) -> Array:
        """The ends of the steps, in years."""
        return self.maturity * np.arange(1, self.steps + 1) / self.steps

    def __call__(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        step = self.maturity / self.steps
        memory = 1 - self.reversion * step
        gaps = rng.standard_normal((self.steps, size)) * self.volatility * np.sqrt(step)
        gaps[0] += memory * (self.spot - self.mean)
        for date in range(1, self.steps):
            gaps[date] += memory * gaps[date - 1]
        # The final rate is normal given the present one, so Gauss-Hermite nodes average its reciprocal.
        decay = memory ** np.arange(self.steps)
        centre = self.mean + gaps * decay[::-1, None]
        spread = self.volatility * np.sqrt(step * (np.cumsum(decay**2) - decay**2))[::-1, None]
        nodes, weights = hermegauss(8)
        if (centre + nodes[0] * spread).min() <= 0:
            raise InputError("The exchange rate can reach 0, where the forward has no value. Lower the volatility.")
        reciprocal = sum(w / (centre + x * spread) for x, w in zip(nodes, weights / weights.sum(), strict=True))
        values = self.notional * np.exp(-self.discount_rate * self.maturity) * (1 - self.strike * reciprocal)
        return {"exposure": np.transpose(values), "exchange_rate": (self.mean + gaps).T}
