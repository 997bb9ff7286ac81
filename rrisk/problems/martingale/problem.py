"""How far can a price move past the last quoted maturity, if prices stay a martingale?"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from rrisk.core.checks import choice, count, number, numbers, switch
from rrisk.core.errors import InputError
from rrisk.distributions.markets import Atoms
from rrisk.functions.transport_penalties import Penalty, transport_penalty
from rrisk.wasserstein.problem import WassersteinProblem, distinct

KERNELS = ("any", "two_point", "coin_flip")


@dataclass(frozen=True, eq=False)
class Martingale(WassersteinProblem):
    """The supremum of E payoff(X + Y) - h Φ(W / √h), over moves Y with E[Y | X] = 0.

    X follows `reference`, W = (E|Y| ** order) ** (1 / order), and `h` is the time past the reference's maturity (one
    or several). Φ(W) is weight * W ** power, where `power` defaults to `order`; with a `radius`, Φ is 0 up to it and
    infinite beyond. `side="best"` gives the infimum of the payoff plus the penalty.

    `payoff` is a torch function from (n, d) to (n,), or one of `rrisk.functions.payoffs`. `reference` is a model of
    `rrisk.distributions.markets`, a frozen scipy distribution, or scenarios in an array or DataFrame. `kernel`
    restricts Y given X to two points, or to a fair coin flip, and `nonnegative` keeps X + Y at or above zero. `assets`
    repeats the problem on the first so many coordinates. `samples` scenarios are drawn from a continuous reference.

    >>> from rrisk import solve
    >>> from rrisk.functions.payoffs import Call
    >>> round(solve(Martingale(Call(strike=100), [100.0], order=2, weight=0.25)).points[0].value, 9)
    0.25

    Kupper, Nendel and Sgarabottolo (2023), sections 4.4, 4.5 and 5.2; Nendel and Sgarabottolo (2024), section 2.3.
    """

    family = "martingale"

    payoff: Any
    reference: Any
    _: KW_ONLY
    h: Any = 1 / 12
    order: float = 3.0
    weight: float = 1.0
    power: float | None = None
    radius: float | None = None
    side: str = "worst"
    kernel: str = "any"
    nonnegative: bool = False
    assets: Any = None
    samples: int | None = None

    def __post_init__(self) -> None:
        self._check_shared_fields()
        reference = self.reference
        sizes = numbers("assets", reference.dimension if self.assets is None else self.assets)
        self._set(
            order=number("order", self.order, above=1),
            nonnegative=switch("nonnegative", self.nonnegative),
            assets=distinct([count("assets", size) for size in sizes]),
        )
        choice("kernel", self.kernel, KERNELS)
        self.penalty(1.0)
        if max(self.assets) > reference.dimension:
            raise InputError(f"assets is {max(self.assets)}, but the reference has only {reference.dimension}.")
        for size in self.assets:
            self._check_columns(size)
        if self.nonnegative and isinstance(reference, Atoms) and (reference.values[reference.weights > 0] < 0).any():
            raise InputError("nonnegative is set, but a scenario has a negative price. Drop it, or unset nonnegative.")

    def penalty(self, h: float) -> Penalty:
        """The penalty at a time `h` past the reference's maturity."""
        return transport_penalty(self.order, self.weight, self.power, self.radius).at(h, exponent=0.5)
