"""An aggregation question in numbers: the reference, the loss, the measure, the cost and the budget."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.built_in import Function
from rrisk.verify.functions import function_of
from rrisk.verify.laws import shortfall, tail_mass, upper_quantile
from rrisk.verify.run import Array, Record, Run

MASS_ROUNDING = 1e-9  # For VaR, a probability within this share of 1 - level counts as equal to it.
_COSTS = {f"rrisk.functions.costs.{name}": name for name in ("L1", "Lp", "Euclidean", "Rank")}


@dataclass(frozen=True)
class Ball:
    """The scenarios of positive weight; `rows` are their numbers in the input. A block is a risk or a list of them."""

    values: Array
    weights: Array
    rows: np.ndarray
    blocks: list[int | list[int]]
    loss: Function
    measure: str
    mass: float
    threshold: float
    cost_name: str
    cost_weights: Array
    power: float

    @property
    def dimension(self) -> int:
        return self.values.shape[1]

    @cached_property
    def unit(self) -> float:
        """The size of the figure, against which rounding is judged."""
        if self.measure == "exceedance":
            return 1e-4
        corners = self.loss.values(np.array([self.values.min(0), self.values.max(0)]))
        return float(self.weights @ np.abs(self.loss.values(self.values)) + 1e-4 * np.abs(corners).max())

    @cached_property
    def largest_cost(self) -> float:
        """No coupling costs more, by the triangle inequality through the mean."""
        places = self.place(self.values)
        return 2**self.power * float(self.weights @ self.cost(places - self.weights @ places))

    def figure(self, points: Array, weights: Array) -> float:
        losses = self.loss.values(points)
        if self.measure == "var":
            return upper_quantile(losses, weights, self.mass * (1 + MASS_ROUNDING))
        if self.measure == "es":
            return shortfall(losses, weights, self.mass)
        return float(weights @ (losses > self.cutoff if self.measure == "exceedance" else losses))

    @cached_property
    def cutoff(self) -> float:
        """A loss above this exceeds the threshold: 0.1 + 0.2 does not exceed 0.3."""
        return self.threshold + self.rounding(self.threshold)

    def rounding(self, loss: float) -> float:
        return 1e-12 * max(abs(loss), float(self.weights @ np.abs(self.loss.values(self.values))))

    @property
    def is_l1(self) -> bool:
        """Whether the cost is Σ w_i |x_i - y_i|."""
        return self.cost_name in ("L1", "Lp") and self.power == 1

    def joined(self, outside: Array, inside: Array) -> float:
        """The mean of the scenarios' suprema. For ES the tail gets those `inside` it, and the rest those `outside`."""
        if self.measure != "es":
            return float(self.weights @ inside)
        return float(self.weights @ outside) + self.mass * shortfall(inside - outside, self.weights, self.mass)

    def place(self, points: Array) -> Array:
        """The points in the cost's coordinates: w_i y_i, or w_i F_i(y_i) for the cost on ranks."""
        if self.cost_name != "Rank":
            return (points - self.weights @ self.values) * self.cost_weights
        ranks = []
        for own, asked in zip(self.values.T, points.T, strict=True):
            order = np.argsort(own)
            ranks.append(np.append(0, np.cumsum(self.weights[order]))[np.searchsorted(own[order], asked, "right")])
        return np.column_stack(ranks) * self.cost_weights

    def cost(self, moves: Array) -> Array:
        if self.cost_name == "Euclidean":
            return np.sqrt((moves**2).sum(-1))
        return (np.abs(moves) ** self.power).sum(-1)


@dataclass(frozen=True)
class Budget:
    """A `radius`, or else the penalty φ(d) = scale d^power / power on the mean cost d."""

    radius: float | None
    power: float = 1.0
    scale: float = 1.0

    @classmethod
    def of(cls, at: Record, largest_cost: float) -> Self:
        if "radius" in at:
            return cls(largest_cost if at["radius"] == math.inf else at["radius"])
        return cls(1.0) if at["power"] == math.inf else cls(None, at["power"], at["scale"])

    def penalty(self, cost: float) -> float:
        return 0.0 if self.radius is not None else self.scale * cost**self.power / self.power

    def conjugate(self, multiplier: float) -> float:
        """The largest λ d - φ(d) over the allowed d."""
        if self.radius is not None:
            return multiplier * self.radius
        if self.power == 1:
            return 0.0 if multiplier <= self.scale * (1 + 1e-12) else math.inf
        return (1 - 1 / self.power) * multiplier * (multiplier / self.scale) ** (1 / (self.power - 1))


class Line(NamedTuple):
    """In no model with the reference's marginals is sign x the figure above `intercept` + `multiplier` x the cost."""

    multiplier: float
    intercept: float

    def bound(self, budget: Budget) -> float:
        return self.intercept + budget.conjugate(self.multiplier) if self.multiplier >= 0 else math.inf


def require_applies(applies: object) -> None:
    if not applies:
        raise ValueError("this kind of proof does not apply to the question")


def ball_of(run: Run, audit: Audit) -> Ball:
    details = run.result["details"]
    if (sample := inputs.given_scenarios(run, audit)) is None:
        table = run.table("reference")
        sample = inputs.Scenarios(table.iloc[:, 1:].to_numpy(float), table["weight"].to_numpy(), details["risks"])
        audit.say(GIVEN, f"the reference is the {len(table):,} drawn scenarios in reference.csv, and not their model")
        audit.require(np.abs(sample.weights * len(table) - 1) < 1e-12, "they are equally likely")
    rows = np.flatnonzero(sample.weights)
    values = sample.values[rows]
    weights = sample.weights[rows]
    cost = run.group("cost")
    if cost["_target_"] not in _COSTS:
        raise CannotRecheck(f"the cost {cost['_target_']!r} is the user's own code")
    measure = run.settings["problem.measure"].lower()
    if measure not in ("es", "var", "mean", "exceedance"):
        raise CannotRecheck(f"this release does not know the measure {measure!r}")
    level = run.settings["problem.level"]
    threshold = run.settings.get("problem.threshold")
    stated = (details["measure"], details["level"] or level, details.get("threshold"), details["risks"])
    asked = {"mean": "the mean", "exceedance": f"P(loss > {threshold})"}.get(measure, f"{measure} at {level}")
    audit.require(stated == (measure, level, threshold, sample.names), f"the result is for what was asked: {asked}")
    return Ball(
        values=values,
        weights=weights,
        rows=rows,
        blocks=_blocks(run.settings["problem.blocks"] or [], sample.names),
        loss=function_of(run, audit, values, weights, names=sample.names),
        measure=measure,
        mass=tail_mass(level),
        threshold=threshold or 0.0,
        cost_name=_COSTS[cost["_target_"]],
        cost_weights=_cost_weights(run, audit, values, weights, sample.names),
        power=float(cost.get("power", 2 if _COSTS[cost["_target_"]] == "Lp" else 1)),
    )


def _blocks(given: list[list[int | str]], names: list[str]) -> list[int | list[int]]:
    def position(risk: int | str) -> int:
        return risk if isinstance(risk, int) and 0 <= risk < len(names) else names.index(str(risk))

    return [*range(len(names)), *([position(risk) for risk in block] for block in given)]


def _cost_weights(run: Run, audit: Audit, values: Array, weights: Array, names: list[str]) -> Array:
    stated = np.array(run.result["details"]["cost_weights"], dtype=float)
    cost = run.group("cost")
    shown = f"the cost is {_COSTS[cost['_target_']]}, with the weights {', '.join(f'{w:.6g}' for w in stated)}"
    asked: Any
    if by_name := run.group("cost.weights"):
        asked = [by_name[name] for name in names]
    elif cost.get("weights") is not None or _COSTS[cost["_target_"]] == "Rank":
        asked = cost.get("weights") or 1.0
    elif "reference" in run.result["tables"]:
        audit.say(GIVEN, f"{shown}: 1 / the standard deviations of the reference's model")
        asked = np.abs(stated)
    else:
        deviations = np.sqrt(weights @ (values - weights @ values) ** 2)
        asked = 1 / np.where(np.ptp(values, axis=0) > 0, deviations, 1.0)
    audit.require(np.allclose(stated, np.array(asked, dtype=float), rtol=1e-8, atol=0), shown)
    return stated
