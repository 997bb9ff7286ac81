"""An aggregation question in numbers: the reference, the loss, the measure and the cost."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, CannotRecheck, Scale
from rrisk.verify.built_in import Function, position
from rrisk.verify.functions import function_of
from rrisk.verify.laws import MASS_ROUNDING, Allowance, mean, same_masses, shortfall, tail_mass, upper_quantile
from rrisk.verify.question import measure_named
from rrisk.verify.run import Array, Run

_COSTS = {f"rrisk.functions.costs.{name}": name for name in ("L1", "Lp", "Euclidean", "Rank")}


@dataclass(frozen=True)
class Ball:
    """The scenarios of positive weight; `rows` are their numbers in the input. A block is a risk or a list of them.

    Beside the user's measures there is "reaches", P(loss >= threshold), by which a target for VaR is ruled out.
    """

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

    @cached_property
    def reference(self) -> float:
        return self.figure(self.values, self.weights)

    @cached_property
    def scale(self) -> Scale:
        if self.measure in ("exceedance", "reaches"):
            return Scale(1e-4)
        terms = self.weights @ np.abs(self.loss.values(self.values)) if self.measure == "mean" else abs(self.reference)
        return self.loss.scale(self.values, terms, self.reference)

    @cached_property
    def cutoffs(self) -> tuple[float, float]:
        """A loss up to the first does not exceed the threshold, as 0.1 + 0.2 does not 0.3. One past the second does.

        Between them a run may count it either way. Solvers forgive 1e-12 of the threshold, which must stay negligible.
        """
        scale = self.loss.scale(self.values, 0.0, self.threshold)
        forgiven = min(1e-12 * abs(self.threshold), 0.01 * scale.spread or np.inf)
        return self.threshold + 1e-15 * abs(self.threshold), self.threshold + forgiven + scale.allowed(self.threshold)

    @cached_property
    def largest_cost(self) -> float:
        """No coupling costs more, by the triangle inequality through the mean."""
        return 2**self.power * float(self.weights @ self.cost(self.places - self.weights @ self.places))

    @cached_property
    def places(self) -> Array:
        return self.place(self.values)

    @property
    def is_l1(self) -> bool:
        """Whether the cost is Σ w_i |x_i - y_i|."""
        return self.cost_name in ("L1", "Lp") and self.power == 1

    def figure(self, points: Array, weights: Array, stated: float = 0.0) -> float:
        """The measure of this law. If the `cutoffs` leave a range of probabilities, the nearest to the `stated` one."""
        losses = self.loss.values(points)
        if self.measure == "var":
            return upper_quantile(losses, weights, self.mass * (1 + MASS_ROUNDING))
        if self.measure == "reaches":
            return float(weights @ (losses >= self.threshold))
        if self.measure == "exceedance":
            most, least = (float(weights @ (losses > cutoff)) for cutoff in self.cutoffs)
            return min(max(stated, least), most)
        return shortfall(losses, weights, self.mass) if self.measure == "es" else mean(losses, weights)

    def joined(self, outside: Array, inside: Array) -> float:
        """The mean of the scenarios' suprema. For ES the tail gets those `inside` it, and the rest those `outside`."""
        if self.measure != "es":
            return mean(inside, self.weights)
        return mean(outside, self.weights) + self.mass * shortfall(inside - outside, self.weights, self.mass)

    def place(self, points: Array) -> Array:
        """The points in the cost's coordinates: w_i y_i from the median, or w_i F_i(y_i) for the cost on ranks."""
        if self.cost_name != "Rank":
            return (points - np.median(self.values, axis=0)) * self.cost_weights
        ranks = []
        for own, asked in zip(self.values.T, points.T, strict=True):
            order = np.argsort(own)
            ranks.append(np.append(0, np.cumsum(self.weights[order]))[np.searchsorted(own[order], asked, "right")])
        return np.column_stack(ranks) * self.cost_weights

    def cost(self, moves: Array) -> Array:
        if self.cost_name == "Euclidean":
            return np.sqrt((moves**2).sum(-1))
        return (np.abs(moves) ** self.power).sum(-1)


class BoundingLine(NamedTuple):
    """In no model with the reference's marginals is sign x the figure above `intercept` + `multiplier` x the cost."""

    multiplier: float
    intercept: float

    def bound(self, allowance: Allowance) -> float:
        return self.intercept + allowance.conjugate(self.multiplier)


def ball_of(run: Run) -> Ball:
    keys = run.group("problem")
    risks = run.result["details"]["risks"]
    if (sample := inputs.given_scenarios(run)) is None:
        table = run.table("reference")
        sample = inputs.InputScenarios(table.iloc[:, 1:].to_numpy(float), table["weight"].to_numpy(), risks)
        run.audit.say(GIVEN, f"the reference is the {len(table):,} drawn scenarios in reference.csv, not their model")
        run.audit.require(same_masses(sample.weights, 1 / len(table)), "they are equally likely")
    run.audit.require(risks == sample.names, "the result names these risks")
    rows = np.flatnonzero(sample.weights)
    values = sample.values[rows]
    weights = sample.weights[rows]
    cost = run.group("cost")
    if cost["_target_"] not in _COSTS:
        raise CannotRecheck(f"the cost {cost['_target_']!r} is the user's own code")
    cost_name = _COSTS[cost["_target_"]]
    return Ball(
        values=values,
        weights=weights,
        rows=rows,
        blocks=[*range(len(risks)), *([position(risk, risks) for risk in block] for block in keys["blocks"] or [])],
        loss=function_of(run, "loss", values, weights, risks),
        measure=measure_named(keys["measure"]),
        mass=tail_mass(keys["level"]),
        threshold=keys.get("threshold") or 0.0,
        cost_name=cost_name,
        cost_weights=_cost_weights(run, cost_name, values, weights),
        power=float(cost.get("power", 2 if cost_name == "Lp" else 1)),
    )


def _cost_weights(run: Run, cost_name: str, values: Array, weights: Array) -> Array:
    details = run.result["details"]
    stated = np.array(details["cost_weights"], dtype=float)
    shown = f"the cost is {cost_name}, with the weights {', '.join(f'{w:.6g}' for w in stated)}"
    asked: Any = run.settings.get("cost.weights")
    if by_name := run.group("cost.weights"):
        asked = [by_name[name] for name in details["risks"]]
    elif asked is None and cost_name == "Rank":
        asked = 1.0
    elif asked is None and "reference" in run.result["tables"]:
        run.audit.say(GIVEN, f"{shown}: 1 / the standard deviations of the reference's model")
        asked = np.abs(stated)
    elif asked is None:
        deviations = np.sqrt(weights @ (values - weights @ values) ** 2)
        asked = 1 / np.where(np.ptp(values, axis=0) > 0, deviations, 1.0)
    run.audit.require(details["cost"] == cost_name and Scale(share=1e-6).agrees(stated, np.array(asked, float)), shown)
    return stated
