"""How far can an expected loss move, if the scenarios may be shifted at a price?"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rrisk.core.checks import choice, number, numbers, sides, switch
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.distributions.markets import BrownianPaths
from rrisk.functions.moment_bounds import moment_bounds
from rrisk.functions.noise import noise_values
from rrisk.functions.transport_penalties import Penalty, transport_penalty
from rrisk.wasserstein.problem import OWN_COLUMNS, WassersteinProblem, distinct

NORMS = ("euclidean", "standardised", "cameron_martin")
FIELDS = ("free", "gradient", "calls", "digitals", "saved", "rescaled")


@dataclass(frozen=True, eq=False)
class Shift(WassersteinProblem):
    """The supremum of E payoff(X + Y) - h Φ(W / h), over all moves Y.

    X follows `reference`, W = (E|Y| ** order) ** (1 / order), and `h` (one or several) is the level of uncertainty.
    Φ(W) is weight * W ** power, where `power` defaults to `order`; with a `radius` (one or several), Φ is 0 up to it
    and infinite beyond. `side="best"` gives the infimum of the payoff plus the penalty. `norm` says how |Y| is taken.

    `payoff` is a torch function from (n, d) to (n,), or one of `rrisk.functions.payoffs`. `reference` is a model of
    `rrisk.distributions.markets`, a frozen scipy distribution, or scenarios in an array or DataFrame; `samples`
    scenarios are drawn from a continuous one.

    `keep_mean` requires E Y = 0. `moments` bounds E[g(Y) | X], as in [{"function": "square", "at_most": 0.04}]. With
    `noise`, the equally likely values of a variable ξ, Y is m + σ ξ and |Y|² counts as m² + noise_weight * σ².

    `field` narrows the search for the attained side: to a multiple of the steepest ascent ("gradient"), to a portfolio
    of "calls" or "digitals" at `strikes`, or to the network in the earlier result `saved`, as it is ("saved") or times
    one number ("rescaled").

    >>> from rrisk import solve
    >>> from rrisk.functions.payoffs import Call
    >>> [round(point.value, 6) for point in solve(Shift(Call(strike=100), [110.0], radius=[0, 2])).points]
    [10.0, 12.0]

    Nendel and Sgarabottolo (2024); Kupper, Nendel and Sgarabottolo (2023), sections 3.1, 4.1 to 4.3 and 5.1.
    """

    family = "shift"

    payoff: Any
    reference: Any
    _: KW_ONLY
    h: Any = 1.0
    order: float = 2.0
    weight: float = 1.0
    power: float | None = None
    radius: Any = None
    norm: str = "euclidean"
    side: str = "worst"
    keep_mean: bool = False
    moments: Any = ()
    noise: Any = None
    noise_weight: float = 1.0
    field: str = "free"
    strikes: Any = None
    saved: Any = None
    samples: int | None = None

    def __post_init__(self) -> None:
        self._check_shared_fields()
        self._set(
            order=number("order", self.order, at_least=1),
            keep_mean=switch("keep_mean", self.keep_mean),
            moments=moment_bounds(self.moments, self.reference.dimension),
            noise_weight=number("noise_weight", self.noise_weight, above=0),
        )
        if self.radius is not None:
            self._set(radius=distinct(numbers("radius", self.radius, at_least=0)))
        if self.noise is not None:
            self._set(noise=noise_values(self.noise))
        if self.strikes is not None:
            self._set(strikes=tuple(np.unique(numbers("strikes", self.strikes)).tolist()))
        self._check_penalties()
        self._check_reference()
        self._check_field()

    def penalties(self) -> list[tuple[dict[str, float], Penalty]]:
        """Each setting to be solved, with its penalty."""
        return [
            (
                {"h": h} if radius is None else {"h": h, "radius": radius},
                transport_penalty(self.order, self.weight, self.power, radius).at(h),
            )
            for h in self.h
            for radius in self.radius or [None]
        ]

    def _check_penalties(self) -> None:
        try:
            if self.radius is None:  # Its inverse would round to zero.
                math.pow(max(self.h), (self.power or self.order) - 1)
            self.penalties()
            math.pow(max(self.h) * max(self.radius or [0]), self.order)
        except OverflowError:
            raise InputError("The penalty overflows at this h and power. Lower the power, or use a radius.") from None

    def _check_reference(self) -> None:
        dimension = self.reference.dimension
        self._check_columns(dimension, (*OWN_COLUMNS, "noise_scale"))
        if choice("norm", self.norm, NORMS) == "cameron_martin" and not isinstance(self.reference, BrownianPaths):
            raise InputError("norm=cameron_martin measures a drift on Brownian paths. Use reference=brownian.")
        if self.noise is not None and (dimension > 1 or self.keep_mean or self.moments or self.field != "free"):
            raise InputError("noise needs a reference of one coordinate, field=free, and no keep_mean or moments.")

    def _check_field(self) -> None:
        field = choice("field", self.field, FIELDS)
        if self.moments and field != "free":
            raise InputError(f"field={field} cannot keep to moments. Use field=free.")
        if field == "gradient" and self.order == 1:
            raise InputError("field=gradient needs an order above 1. Raise order, or use field=free.")
        if field in ("calls", "digitals") and self.reference.dimension > 1:
            raise InputError(f"field={field} needs a reference of one coordinate. Select a column, or use field=free.")
        if self.strikes is not None and field not in ("calls", "digitals"):
            raise InputError("strikes belong to a portfolio. Set field to calls or digitals, or drop them.")
        if (self.saved is None) == (field in ("saved", "rescaled")):
            raise InputError("saved (an earlier run) and field=saved or field=rescaled go together. Give both.")
        if self.saved is not None:
            self._set(saved=self.saved.models if isinstance(self.saved, Result) else self.saved)
            self._check_saved()

    def _check_saved(self) -> None:
        if not isinstance(self.saved, Mapping):
            raise InputError(
                "saved must be the Result of an earlier shift problem. Open a run with rrisk.load(folder)."
            )
        specs = [model.spec for model in self.saved.values() if model.kind.startswith("shift.")]
        if not specs:
            raise InputError(
                "The saved run holds no shift network. Train one with solver=neural (and for a few atoms, "
                "solver.direct_atoms=0)."
            )
        if (found := specs[0]["dimension"]) != self.reference.dimension:
            raise InputError(f"The saved shift moves {found} coordinate(s), but the reference has other columns.")
        for side in sides(self.side):
            if all(spec["side"] != side for spec in specs):
                raise InputError(f"The saved run has no network for the {side} case. Train it with side={side}.")
