"""How far can an expected loss move, if the scenarios may be shifted at a price?"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, choice, number, numbers, sides, switch
from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.distributions.conversions import ReferenceLike
from rrisk.distributions.couplings import Cloud, Coupling, closest_coupling, dealt_anew, in_step
from rrisk.distributions.markets import BrownianPaths
from rrisk.distributions.sample import Sample, TableLike, named_rivals, rival_sample
from rrisk.functions.budgets import WassersteinPenalty, transport_penalty
from rrisk.problems.moves.problem import OWN_COLUMNS, LossLike, Numbers, WassersteinProblem, distinct
from rrisk.problems.moves.scenarios import Scenarios
from rrisk.problems.moves.task import Task
from rrisk.problems.shift.constraints import MomentBound, WithNoise, moment_bounds, noise_values
from rrisk.problems.shift.task import ShiftTask, examined

NORMS = ("euclidean", "standardised", "cameron_martin")
FIELDS = ("free", "gradient", "calls", "digitals", "saved", "rescaled")


@dataclass(frozen=True, eq=False, init=False)
class Shift(WassersteinProblem):
    """The supremum of `E payoff(X + Y) - h Φ(W / h)` over all moves Y, where `W = (E|Y| ** order) ** (1 / order)`.

    Source: Nendel and Sgarabottolo (2024); Kupper, Nendel and Sgarabottolo (2023), sections 3.1, 4.1 to 4.3 and 5.1.

    Args:
        payoff: A payoff or loss of `rrisk.functions`, or a torch function from (n, d) to (n,).
        reference: The law of X: scenarios (n, d) in an array or DataFrame, a market model, a `Joint` or a scipy law.
        h: The level of uncertainty, one or several.
        order: Of the Wasserstein distance, at least 1.
        weight: The penalty is `Φ(W) = weight * W ** power`.
        power: At least `order`, which is its default.
        radius: One or several, in place of that penalty: Φ is 0 up to it, and infinite beyond.
        norm: How |Y| is taken: "euclidean", "standardised" or "cameron_martin".
        side: "worst", "best" (the infimum of the payoff plus the penalty) or "both".
        keep_mean: Requires E Y = 0.
        moments: Bounds on `E[g(Y) | X]`, such as `[{"function": "square", "at_most": 0.04}]`.
        noise: "normal", or the equally likely values of a variable ξ. Y is then m + σ ξ.
        noise_weight: With `noise`, |Y|² counts as `m² + noise_weight * σ²`.
        field: Narrows the search for the attained side: to a multiple of the steepest ascent ("gradient"), to a
            portfolio of "calls" or "digitals", or to a saved network, as it is ("saved") or "rescaled".
        strikes: Those of the portfolio. By default they are quantiles.
        saved: The earlier result that holds the network.
        samples: How many scenarios are drawn from a continuous reference.
        rivals: Other tables of scenarios, as a list or by name. The table `rivals` gives each one's distance from the
            reference, and its mean payoff.

    Examples:
        >>> from rrisk import solve
        >>> from rrisk.functions.payoffs import Call
        >>> [round(point.value, 6) for point in solve(Shift(Call(strike=100), [110.0], radius=[0, 2])).points]
        [10.0, 12.0]
    """

    family = "shift"
    heading = "Mean of {} under Wasserstein uncertainty"

    radius: tuple[float, ...] | None
    norm: str
    keep_mean: bool
    moments: tuple[MomentBound, ...]
    noise: tuple[float, ...] | None
    noise_weight: float
    field: str
    strikes: tuple[float, ...] | None
    saved: Mapping[str, SavedModel] | None
    rivals: Mapping[str, Sample]

    def __init__(
        self,
        payoff: LossLike,
        reference: ReferenceLike,
        *,
        h: Numbers = 1.0,
        order: float = 2.0,
        weight: float = 1.0,
        power: float | None = None,
        radius: Numbers | None = None,
        norm: str = "euclidean",
        side: str = "worst",
        keep_mean: bool = False,
        moments: Sequence[Mapping[str, object] | MomentBound] = (),
        noise: str | Sequence[float] | None = None,
        noise_weight: float = 1.0,
        field: str = "free",
        strikes: Numbers | None = None,
        saved: Result | Mapping[str, SavedModel] | None = None,
        samples: int | None = None,
        rivals: Mapping[str, TableLike] | Sequence[TableLike] | None = None,
    ) -> None:
        super().__init__(payoff, reference, h, weight, power, side, samples)
        self._set(
            order=number("order", order, at_least=1),
            radius=None if radius is None else distinct(numbers("radius", radius, at_least=0)),
            norm=choice("norm", norm, NORMS),
            keep_mean=switch("keep_mean", keep_mean),
            moments=moment_bounds(moments, self.reference.dimension),
            noise=None if noise is None else noise_values(noise),
            noise_weight=number("noise_weight", noise_weight, above=0),
            field=choice("field", field, FIELDS),
            strikes=None if strikes is None else tuple(sorted(set(numbers("strikes", strikes)))),
            saved=saved.models if isinstance(saved, Result) else saved,
        )
        self._check_penalties()
        self._check_reference()
        self._check_field()
        self._set_rivals(() if rivals is None else rivals)

    def penalties(self) -> list[tuple[dict[str, float], WassersteinPenalty]]:
        """Each setting to be solved, with its penalty."""
        return [
            (
                {"h": h} if radius is None else {"h": h, "radius": radius},
                transport_penalty(self.order, self.weight, self.power, radius).scaled(h),
            )
            for h in self.h
            for radius in self.radius or [None]
        ]

    def tasks(self, seed: int) -> list[ShiftTask]:
        """One for each side and penalty, all on the same scenarios."""
        dimension = self.reference.dimension
        models = 12 + (dimension + 2) * 5 * self.keep_mean + 4 * len(self.penalties())
        copies = min(models, 100) * (1 + len(self.moments))
        scenarios = self._scenarios(seed, dimension, 2**14 if dimension <= 32 else 2**12, copies)
        frame = self._frame(scenarios)
        payoff = self.checked_payoff(dimension)
        if self.noise is not None:
            payoff = WithNoise(payoff, self.noise)
            scenarios = replace(scenarios, x=np.pad(scenarios.x, ((0, 0), (0, 1))))
            frame = frame[0, 0] * np.diag([1, self.noise_weight**-0.5])
        task = partial(
            ShiftTask,
            payoff=payoff,
            scenarios=scenarios,
            keep_mean=self.keep_mean,
            frame=frame,
            bounds=self.moments,
            noisy=self.noise is not None,
            standardised=self.norm == "standardised",
            field=self.field,
        )
        tasks = [
            task(side=side, at=at, penalty=penalty) for side in sides(self.side) for at, penalty in self.penalties()
        ]
        rivals = [{"rival": name, **_measured(rival, tasks[0])} for name, rival in self.rivals.items()]
        tables = {"rivals": pd.DataFrame(rivals)} if rivals else {}
        return [examined(replace(task, tables=tables)) for task in tasks]

    @property
    def point_count(self) -> int:
        return len(sides(self.side)) * len(self.penalties())

    @property
    def columns(self) -> Sequence[str]:
        return self.reference.names if self.noise is None else [*self.reference.names, "noise_scale"]

    @property
    def details(self) -> dict[str, Any]:
        return {"field": self.field, "moments": len(self.moments)}

    def warnings(self, task: Task) -> list[str]:
        own = [f"The rival {name}: {warning}" for name, rival in self.rivals.items() for warning in rival.warnings]
        return super().warnings(task) + own

    def _frame(self, scenarios: Scenarios) -> Array:
        """The matrix that turns a move of Euclidean length 1 into one of length 1 in the problem's norm."""
        x = scenarios.x
        if self.norm == "cameron_martin" and isinstance(self.reference, BrownianPaths):
            return self.reference.step_std * np.tri(x.shape[1])
        if self.norm == "euclidean":
            return np.eye(x.shape[1])
        if (constant := np.ptp(x, axis=0) == 0).any():
            name = self.reference.names[int(constant.argmax())]
            raise InputError(f"{name} is constant, so it cannot be standardised. Drop it, or use norm=euclidean.")
        return np.diag(np.sqrt(scenarios.weights @ (x - scenarios.weights @ x) ** 2))

    def _set_rivals(self, rivals: Mapping[str, TableLike] | Sequence[TableLike]) -> None:
        self._set(rivals=named_rivals(rivals, partial(rival_sample, risks=self.reference.names)))
        if self.rivals and (self.keep_mean or self.moments or self.noise is not None):
            raise InputError(
                "A rival need not keep to keep_mean, moments or noise, so no radius could be said to cover it. Drop "
                "those, or the rivals."
            )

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
        self._check_columns(dimension, reserved=(*OWN_COLUMNS, "noise_scale"))
        if self.norm == "cameron_martin" and not isinstance(self.reference, BrownianPaths):
            raise InputError("norm=cameron_martin measures a drift on Brownian paths. Use reference=brownian.")
        if self.noise is not None and (dimension > 1 or self.keep_mean or self.moments or self.field != "free"):
            raise InputError("noise needs a reference of one coordinate, field=free, and no keep_mean or moments.")

    def _check_field(self) -> None:
        field = self.field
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


def _measured(rival: Sample, task: ShiftTask) -> dict[str, float]:
    """How far another table of scenarios lies from the reference, in the problem's own distance."""
    rng = np.random.default_rng(0)
    scenarios = task.scenarios
    reference = Cloud(task.whitened(scenarios.x), scenarios.weights)
    other = Cloud(task.whitened(rival.values), rival.weights)
    distance, exact = _distance(reference, other, task.order, rng)
    gap = float(np.linalg.norm(other.weights @ other.points - reference.weights @ reference.points))  # Of the means.
    pool = np.concatenate([reference.points, other.points])
    first, second = (Cloud(pool[rows], weights) for rows, weights in dealt_anew(reference.weights, other.weights, rng))
    return {
        "distance": distance,
        "distance_lower": distance if exact else min(gap, distance),
        "sampling_floor": _distance(first, second, task.order, rng)[0],
        "figure": task.sign * float(rival.weights @ task.values(np.array(rival.values))),
    }


def _distance(first: Cloud, second: Cloud, order: float, rng: np.random.Generator) -> tuple[float, bool]:
    """An upper bound, and whether it is the distance itself."""
    unit = float(np.ptp(np.concatenate([first.points, second.points]), axis=0).max()) or 1.0

    def cost_of(differences: Array) -> Array:
        return np.linalg.norm(differences / unit, axis=-1) ** order

    if first.points.shape[1] == 1:  # On the line, a convex cost is least in sorted order.
        masses, rows = in_step([first.weights, second.weights], [np.argsort(c.points[:, 0]) for c in (first, second)])
        coupling = Coupling(rows[:, 0], rows[:, 1], masses, optimal=True)
    else:
        paired = len(first) == len(second) and np.allclose(first.weights, second.weights, rtol=1e-13, atol=0)
        start = Coupling(np.arange(len(first)), np.arange(len(first)), first.weights) if paired else None
        coupling = closest_coupling(first, second, cost_of, rng, start)
    return unit * coupling.cost(first, second, cost_of) ** (1 / order), coupling.optimal
