"""What shifts and martingales share: scenarios x that make moves u, at a penalty on the mean of |u| ** order.

The margin of a model is its mean gain, sign x (f(end) - f(x)), less that penalty. A dual solution is a multiplier λ
and, for each scenario, a ceiling on the gain less λ |u| ** order of any admissible move.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, TOLERANCE, Audit, CannotRecheck
from rrisk.verify.built_in import Function
from rrisk.verify.laws import same_law
from rrisk.verify.run import Array, Record, Run, attained_end, dual_end, is_bound, sign_of


@dataclass(frozen=True)
class Penalty:
    """For the distance W: 0 up to a `radius`, or else weight x W ** power."""

    order: float
    radius: float | None
    weight: float
    power: float

    def __call__(self, distance: float) -> float:
        return 0.0 if self.radius is not None else self.weight * distance**self.power

    def conjugate(self, rate: float, degree: float) -> float:
        """The largest rate x W ** degree less the penalty."""
        if self.radius is not None:
            return rate * self.radius**degree
        if self.power == degree:
            return 0.0 if rate <= self.weight * (1 + 1e-14) else math.inf
        distance = (rate * degree / (self.weight * self.power)) ** (1 / (self.power - degree))
        return rate * distance**degree * (1 - degree / self.power)


@dataclass(frozen=True)
class Question:
    """One point. A move u takes x to x + frame @ u. `rows` number the scenarios `x` as `scenarios.csv` does."""

    x: Array
    weights: Array
    rows: np.ndarray
    payoff: Function
    sign: int
    frame: Array
    penalty: Penalty

    def signed(self, points: Array) -> Array:
        return self.sign * self.payoff.values(points)

    def lines(self) -> list["Question"]:
        """For a sum over factors at the order 2, the cost is one too: so a move's net gain is the sum of the lines'."""
        if not self.payoff.factors:
            raise CannotRecheck("the payoff is not known to be a sum over factors")
        if self.penalty.order != 2 or not np.array_equal(self.frame, np.diag(self.frame.diagonal())):
            raise ValueError("this cost is not a sum over the factors")
        return [
            replace(self, x=self.x[:, [i]], payoff=factor, frame=self.frame[i, i, None, None])
            for i, factor in enumerate(self.payoff.factors)
        ]

    def slopes(self, points: Array) -> Array:
        """The gradient of the signed payoff, in the units of moves."""
        if self.payoff.gradient is None:
            raise CannotRecheck("the payoff's gradient is not known")
        return self.sign * self.payoff.gradient(points) @ self.frame

    @property
    def bend(self) -> float:
        """No eigenvalue of the signed payoff's Hessian is larger, in the units of moves."""
        largest = max(self.sign * end for end in self.payoff.curvature)
        stretches = np.linalg.svd(self.frame, compute_uv=False)
        return largest * float(stretches.max() if largest > 0 else stretches.min()) ** 2


@dataclass(frozen=True)
class Model:
    """The scenario with the number `origins[r]` among them makes `moves[r]`, to `ends[r]`, with `chances[r]`."""

    origins: np.ndarray
    chances: Array
    ends: Array
    moves: Array

    def means(self, values: Array) -> Array:
        return np.bincount(self.origins, self.chances * values).astype(float)


def penalty_of(run: Run, at: Record, exponent: float) -> Penalty:
    """h Φ(W / h ** exponent)."""
    keys = run.group("problem")
    radius = at.get("radius", keys["radius"])
    power = keys["power"] or keys["order"]
    if at["h"] == 0 or radius is not None:
        return Penalty(keys["order"], (radius or 0.0) * at["h"] ** exponent, 0.0, power)
    return Penalty(keys["order"], None, keys["weight"] * at["h"] ** (1 - exponent * power), power)


def reference_of(run: Run, audit: Audit, index: int, columns: int | None = None) -> tuple[Array, Array, np.ndarray]:
    """The scenarios of a point, their weights and their numbers."""
    table = run.table("reference")
    if _is_drawn(run):  # Each number of assets has its own draws.
        table = table[table["source_row"].isin(run.table("scenarios", index)["source_row"])]
    x = table.iloc[:, 2:].to_numpy()
    weights = table["weight"].to_numpy(float)
    rows = table["source_row"].to_numpy()
    if (given := inputs.given_scenarios(run, audit)) is None:
        audit.say(GIVEN, f"the reference is the {len(table):,} scenarios in reference.csv, and not their model")
        audit.require((weights >= 0).all() and abs(weights.sum() - 1) <= 1e-10, "their weights add up to 1")
        return x[:, :columns].astype(float), weights, rows
    kept = np.flatnonzero(given.weights)
    values = given.values[kept, :columns]
    same = np.array_equal(rows, kept) and np.allclose(weights, given.weights[kept], rtol=1e-12, atol=0)
    audit.require(
        same and np.allclose(x[:, : values.shape[1]].astype(float), values, 1e-13, 0), "reference.csv holds the input"
    )
    return values, given.weights[kept], kept


def check_point(
    run: Run,
    audit: Audit,
    index: int,
    question: Question,
    check_model: Callable[[Model], None],
    dual_margin: Callable[[Record, float], float],
) -> None:
    """`check_model` has the family's own constraints, and `dual_margin(evidence, unit)` its bound on the margin."""
    point = run.result["points"][index]
    x = question.x
    # A point has evidence only if its export is whole, and the run counts the scenarios of its last point only.
    counted = len(x) == run.result["details"].get("scenarios") and "assets" not in point["at"]
    if _is_drawn(run) and not (counted or run.has_evidence(index)):
        raise CannotRecheck("only the first of the drawn scenarios may be stored. Give the draws as data.file")
    model = _model(run, audit, index, question)
    check_model(model)
    penalty = question.penalty
    distance = float(question.weights @ model.means(np.linalg.norm(model.moves, axis=1) ** penalty.order)) ** (
        1 / penalty.order
    )
    if penalty.radius is not None:
        rounding = 1e-7 * float(question.weights @ np.linalg.norm(np.linalg.solve(question.frame, x.T), axis=0))
        audit.at_most("its distance", distance, penalty.radius, rounding)
    before = question.signed(x)
    margin = float(question.weights @ (model.means(question.signed(model.ends)) - before)) - penalty(distance)
    unit = float(question.weights @ np.abs(before)) + abs(margin)
    reference = point["reference"]
    if _is_drawn(run):
        audit.say(GIVEN, f"the mean with no move, {reference:.10g}, which comes from further draws")
    else:
        audit.equal("the reference figure", reference, question.sign * float(question.weights @ before), unit)
    value = reference + sign_of(point) * margin
    audit.side(point, attained_end(point), "the model's mean, net of the penalty", value, unit)
    audit.equal("the value is that figure", point["value"], value, unit)
    if is_bound(point, dual_end(point)):
        bound = dual_margin(run.evidence(index), unit)
        audit.side(point, dual_end(point), "the dual's bound", reference + sign_of(point) * bound, unit)


def from_ceilings(audit: Audit, question: Question, dual: Record, suprema: list[Array], unit: float) -> float:
    """The bound on the margin, if one of the `suprema`, each a true bound for every scenario, is below the ceilings."""
    excess = min(float(question.weights @ np.nan_to_num(own - dual["ceilings"], nan=np.inf).clip(0)) for own in suprema)
    holds = dual["multiplier"] >= 0 and excess <= TOLERANCE * unit
    audit.require(
        holds, f"no admissible move, however long, takes one of {len(question.x):,} scenarios past its ceiling"
    )
    return float(question.weights @ dual["ceilings"]) + question.penalty.conjugate(
        dual["multiplier"], question.penalty.order
    )


def _is_drawn(run: Run) -> bool:
    """Whether the scenarios come from a continuous law."""
    if run.settings["data.file"] is not None:
        return False
    return run.result["details"].get("drawn", run.settings.get("reference.kind") != "atoms")


def _model(run: Run, audit: Audit, index: int, question: Question) -> Model:
    table = run.table("scenarios", index)
    sources = table["source_row"].to_numpy()
    weights = table["weight"].to_numpy(float)
    audit.require(
        (weights >= 0).all() and same_law(sources, weights, question.rows, question.weights),
        f"the model's {len(weights):,} rows have no negative weight, and move each scenario's whole weight",
    )
    origins = np.searchsorted(question.rows, sources)
    ends = table.iloc[:, 3 : 3 + question.x.shape[1]].to_numpy(float)
    moves = np.linalg.solve(question.frame, (ends - question.x[origins]).T).T
    return Model(origins, weights / question.weights[origins], ends, moves)
