"""How far can a price move past the last quoted maturity, if prices stay a martingale?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rrisk.core.checks import choice, count, number, numbers, sides, switch
from rrisk.core.errors import InputError
from rrisk.distributions.conversions import ReferenceLike
from rrisk.distributions.markets import Atoms
from rrisk.functions.budgets import WassersteinPenalty, transport_penalty
from rrisk.problems.martingale.task import MartingaleTask, anchors_of, examined
from rrisk.problems.moves.problem import LossLike, Numbers, WassersteinProblem, distinct

KERNELS = ("any", "two_point", "coin_flip")


@dataclass(frozen=True, eq=False, init=False)
class Martingale(WassersteinProblem):
    """The supremum of `E payoff(X + Y) - h Φ(W / √h)` over moves Y with `E[Y | X] = 0`.

    W is `(E|Y| ** order) ** (1 / order)`. Source: Kupper, Nendel and Sgarabottolo (2023), sections 4.4, 4.5 and 5.2;
    Nendel and Sgarabottolo (2024), section 2.3.

    Args:
        payoff: A payoff or loss of `rrisk.functions`, or a torch function from (n, d) to (n,).
        reference: The law of X: scenarios (n, d) in an array or DataFrame, a market model, a `Joint` or a scipy law.
        h: The time past the reference's maturity, one or several.
        order: Of the Wasserstein distance, above 1.
        weight: The penalty is `Φ(W) = weight * W ** power`.
        power: At least `order`, which is its default.
        radius: In place of that penalty: Φ is 0 up to it, and infinite beyond.
        side: "worst", "best" (the infimum of the payoff plus the penalty) or "both".
        kernel: Y given X is "any" law, one on two points ("two_point"), or a fair "coin_flip".
        nonnegative: Keeps X + Y at or above zero.
        assets: Repeats the problem on the first so many coordinates: one number or several.
        samples: How many scenarios are drawn from a continuous reference.

    Examples:
        >>> from rrisk import solve
        >>> from rrisk.functions.payoffs import Call
        >>> round(solve(Martingale(Call(strike=100), [100.0], order=2, weight=0.25)).points[0].value, 9)
        0.25
    """

    family = "martingale"
    heading = "Price of {} under martingale uncertainty"
    is_timed = True

    radius: float | None
    kernel: str
    nonnegative: bool
    assets: tuple[int, ...]

    def __init__(
        self,
        payoff: LossLike,
        reference: ReferenceLike,
        *,
        h: Numbers = 1 / 12,
        order: float = 3.0,
        weight: float = 1.0,
        power: float | None = None,
        radius: float | None = None,
        side: str = "worst",
        kernel: str = "any",
        nonnegative: bool = False,
        assets: int | Sequence[int] | None = None,
        samples: int | None = None,
    ) -> None:
        super().__init__(payoff, reference, h, weight, power, side, samples)
        law = self.reference
        sizes = numbers("assets", law.dimension if assets is None else assets)
        self._set(
            order=number("order", order, above=1),
            radius=radius,
            kernel=choice("kernel", kernel, KERNELS),
            nonnegative=switch("nonnegative", nonnegative),
            assets=distinct([count("assets", size) for size in sizes]),
        )
        self.penalty(1.0)
        if max(self.assets) > law.dimension:
            raise InputError(f"assets is {max(self.assets)}, but the reference has only {law.dimension}.")
        if nonnegative and isinstance(law, Atoms) and (law.values[law.weights > 0] < 0).any():
            raise InputError("nonnegative is set, but a scenario has a negative price. Drop it, or unset nonnegative.")
        for size in self.assets:
            self._check_columns(size, "nonnegative" if nonnegative else "anywhere")

    def penalty(self, h: float) -> WassersteinPenalty:
        """The penalty at a time `h` past the reference's maturity."""
        return transport_penalty(self.order, self.weight, self.power, self.radius).scaled(h, exponent=0.5)

    def tasks(self, seed: int) -> list[MartingaleTask]:
        """One for each number of assets, side and maturity."""
        tasks = []
        earlier_draws = 0
        for assets in self.assets:
            # Sobol points on a line are very even, and in many dimensions each scenario is dear.
            samples = 2**13 if assets == 1 else 2**15 if assets <= 8 else 2**14 if assets <= 32 else 2**12
            points = min(assets + 1, 12) if self.kernel == "any" else 2
            scenarios = self._scenarios(seed, assets, samples, points * (3 + 2 * len(self.h)), self.nonnegative)
            if scenarios.drawn:  # Each number of assets has draws of its own.
                scenarios = replace(scenarios, source=earlier_draws + scenarios.source)
                earlier_draws += len(scenarios.x)
            for side in sides(self.side):
                task = MartingaleTask(
                    payoff=self.checked_payoff(assets),
                    side=side,
                    at={"assets": assets} if len(self.assets) > 1 else {},
                    penalty=self.penalty(1.0),
                    scenarios=scenarios,
                    nonnegative=self.nonnegative,
                    kernel=self.kernel,
                    anchors=np.array([[1.0], [-1.0]]),
                )
                if assets > 1:
                    task = replace(task, anchors=anchors_of(task, np.random.default_rng(seed)))
                tasks += [
                    examined(replace(task, at={**task.at, "h": h}, penalty=self.penalty(h), plotted=h == max(self.h)))
                    for h in self.h
                ]
        return tasks

    @property
    def point_count(self) -> int:
        return len(self.assets) * len(sides(self.side)) * len(self.h)

    @property
    def columns(self) -> Sequence[str]:
        return self.reference.names[: max(self.assets)]

    @property
    def details(self) -> dict[str, Any]:
        return {"kernel": self.kernel, "nonnegative": self.nonnegative}
