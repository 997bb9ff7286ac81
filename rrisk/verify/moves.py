"""Shifts and martingales: scenarios x make moves u, at a penalty on W = (E |u| ** order) ** (1 / order).

A shift may go anywhere, within any bounds on the moments of each move and on the mean of all. A martingale's move has
mean zero, so a hedge h · u may be taken from its gain at no cost.

The margin of a model is its mean gain, sign x (f(end) - f(x)), less the penalty. A dual solution is a multiplier λ
and, for each scenario, a ceiling on the gain less λ |u| ** order of any admissible move.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from rrisk.verify import inputs, suprema
from rrisk.verify.audit import GIVEN, ROUNDING, CannotRecheck, Scale, require_applies
from rrisk.verify.functions import Function, function_of
from rrisk.verify.laws import Allowance, checked_plan, mean, same_masses
from rrisk.verify.run import Array, Record, Run, StoredPoint, listed
from rrisk.verify.suprema import MoveQuestion

_POWERS = {"absolute": 1.0, "square": 2.0}


def check(run: Run) -> None:
    keys = run.group("problem")
    is_shift = keys["name"] == "shift"
    bounds = _moment_bounds(keys.get("moments", []))
    for point in run.each_point():
        if not point.is_bound(point.near):
            continue
        with run.audit.attempt("the model and its dual"):
            question = _shift_question(run, point) if is_shift else _martingale_question(run, point)
            allowance = _allowance(keys, point["at"], 1.0 if is_shift else 0.5)
            _Case(run, point, question, allowance, keys.get("keep_mean", False), bounds).check()


def _shift_question(run: Run, point: StoredPoint) -> MoveQuestion:
    keys = run.group("problem")
    x, weights, rows = _reference(run, point, 1 if keys["noise"] else None)
    payoff = function_of(run, "payoff", x, weights)
    frame = _frame(run, x, weights)
    if keys["noise"]:  # The scale of the noise is a second coordinate, which starts at 0.
        payoff = _with_noise(payoff, keys["noise"])
        x = np.column_stack([x, 0 * x])
        frame = frame[0, 0] * np.diag([1, keys["noise_weight"] ** -0.5])
    return MoveQuestion(x, weights, rows, payoff, point.sign, frame, keys["order"])


def _martingale_question(run: Run, point: StoredPoint) -> MoveQuestion:
    keys = run.group("problem")
    x, weights, rows = _reference(run, point, point["at"].get("assets") or max(listed(keys["assets"]), default=None))
    payoff = function_of(run, "payoff", x, weights)
    frame = np.eye(x.shape[1])
    return MoveQuestion(x, weights, rows, payoff, point.sign, frame, keys["order"], keys["kernel"], keys["nonnegative"])


def _allowance(keys: Record, at: Record, exponent: float) -> Allowance:
    """h Φ(W / h ** exponent)."""
    radius = at.get("radius", keys["radius"])
    power = keys["power"] or keys["order"]
    if at["h"] == 0 or radius is not None:
        return Allowance((radius or 0.0) * at["h"] ** exponent)
    return Allowance(None, keys["weight"] * at["h"] ** (1 - exponent * power), power)


def _reference(run: Run, point: StoredPoint, columns: int | None) -> tuple[Array, Array, np.ndarray]:
    """The scenarios of a point, their weights and their numbers."""
    table = run.table("reference")
    if _is_drawn(run):  # Each number of assets has its own draws.
        table = table[table["source_row"].isin(run.table("scenarios", point)["source_row"])]
        # A point has evidence only if its export is whole, and the run counts the scenarios of its last point only.
        counted = len(table) == run.result["details"].get("scenarios") and "assets" not in point["at"]
        if not (counted or run.has_evidence(point)):
            raise CannotRecheck("only the first of the drawn scenarios may be stored. Give the draws as data.file")
    x = table.iloc[:, 2:].to_numpy()
    weights = table["weight"].to_numpy(float)
    rows = table["source_row"].to_numpy()
    if (given := inputs.given_scenarios(run)) is None:
        run.audit.say(GIVEN, f"the reference is the {len(table):,} scenarios in reference.csv, not their model")
        run.audit.require((weights >= 0).all() and same_masses(weights.sum(), 1), "their weights add up to 1")
        return x[:, :columns].astype(float), weights, rows
    kept = np.flatnonzero(given.weights)
    values = given.values[kept, :columns]
    same = np.array_equal(rows, kept) and same_masses(weights, given.weights[kept])
    same = same and np.allclose(x[:, : values.shape[1]].astype(float), values, 1e-13, 0)
    run.audit.require(same, "reference.csv holds the input")
    return values, given.weights[kept], kept


@dataclass(frozen=True)
class _Case:
    """One point, with its two sides. `bounds` are those of `_moment_bounds`."""

    run: Run
    point: StoredPoint
    question: MoveQuestion
    allowance: Allowance
    keep_mean: bool
    bounds: list[list[Any]]

    @cached_property
    def scale(self) -> Scale:
        question = self.question
        terms = question.weights @ np.abs(question.signed(question.x))
        return question.payoff.scale(question.x, terms, self.point["reference"])

    def check(self) -> None:
        audit = self.run.audit
        question = self.question
        reference = self.point["reference"]
        if _is_drawn(self.run):
            audit.say(GIVEN, f"the mean with no move, {reference:.10g}, which comes from further draws")
        else:
            found = mean(question.payoff.values(question.x), question.weights)
            audit.equal("the reference figure", reference, found, self.scale)
        self.point.recheck(
            audit,
            self.scale,
            lambda: reference + question.sign * self._model_margin(),
            lambda: reference + question.sign * self._dual_margin(self.run.evidence(self.point)),
        )
        audit.equal("the value is the attained side", self.point["value"], self.point[self.point.near], self.scale)

    def _model_margin(self) -> float:
        audit = self.run.audit
        question = self.question
        origins, weights, ends = checked_plan(
            self.run, self.point, question.rows, question.weights, len(question.frame)
        )
        chances = weights / question.weights[origins]
        steps = ends - question.x[origins]
        sizes = np.linalg.norm(steps, axis=1)
        rounding = ROUNDING * np.linalg.norm(ends, axis=1)
        blur = Scale().allowed(sizes) + rounding  # How far each end may be from where the solver meant it.

        def by_scenario(values: Array) -> Array:
            return np.bincount(origins, chances * values).astype(float)

        if self.keep_mean:
            audit.require(np.abs(weights @ steps) <= weights @ blur, "it keeps the mean")
        for sign, room, is_coordinate, power in self.bounds:
            allowed = room + by_scenario((sizes + blur) ** power - sizes**power)
            kept = [by_scenario(sign * used) <= allowed for used in (steps.T if is_coordinate else [sizes**power])]
            audit.require(kept, "each scenario's move keeps to the bounds on its moments")
        if question.kernel is not None:
            audit.require([abs(by_scenario(own)) <= by_scenario(blur) for own in steps.T], "each move has mean zero")
        if question.nonnegative:
            audit.require(ends >= -by_scenario(blur)[origins, None], "no price is negative")
        if question.kernel in ("two_point", "coin_flip"):
            fair = question.kernel == "two_point" or same_masses(chances, np.where(chances > 0.75, 1, 0.5))
            audit.require(np.bincount(origins).max() <= 2 and fair, f"each kernel is of the kind {question.kernel}")

        lengths = np.linalg.norm(np.linalg.solve(question.frame, steps.T), axis=0)
        least = lengths * np.nan_to_num(1 - rounding / 10 / sizes, neginf=0).clip(0)
        distance, least = ((weights @ own**question.order) ** (1 / question.order) for own in (lengths, least))
        if self.allowance.radius is not None:
            audit.at_most("its distance", least, self.allowance.radius)
        gains = question.signed(ends) - question.signed(question.x)[origins]
        return float(weights @ gains) - self.allowance.penalty(distance)

    def _dual_margin(self, dual: Record) -> float:
        question = self.question
        payoff = question.payoff
        is_martingale = question.kernel is not None
        if dual["kind"] == "still":
            convex = payoff.pieces is not None or (payoff.convex_in_prices and question.nonnegative)
            still = self.allowance.radius == 0 or (is_martingale and convex and question.sign < 0)
            self.run.audit.require(still, "nothing may move, or by Jensen's inequality no martingale lowers the payoff")
            return 0.0
        if dual["kind"] == "lipschitz":  # The mean gain is at most the Lipschitz constant times the distance.
            return self.allowance.conjugate(suprema.steepness(question))
        if dual["kind"] == "curvature":  # A move of mean zero gains at most M E|u|² / 2.
            self.run.audit.require(is_martingale and question.order >= 2, "the distance bounds the moves' variance")
            return self.allowance.conjugate(max(question.bend, 0) / 2, 2)
        if dual["kind"] != "ceilings":
            raise CannotRecheck(f"this release does not know the proof {dual['kind']!r}")
        margin = question.weights @ dual["ceilings"] + self.allowance.conjugate(dual["multiplier"], question.order)
        allowed = self.scale.allowed(self.point["reference"] + question.sign * margin)
        excess = np.nan_to_num(self._suprema(dual, allowed / 2) - dual["ceilings"], nan=np.inf).clip(0)
        text = f"no admissible move, however long, takes one of {len(excess):,} scenarios past its ceiling"
        self.run.audit.require(question.weights @ excess <= allowed, text)
        return float(margin)

    def _suprema(self, dual: Record, slack: float) -> Array:
        """A true bound for each scenario. A search proves no more than the stored ceiling plus the `slack`."""
        question = self.question
        cost, tilt, credit = self._prices(dual)
        if dual.get("proof") == "separable":
            lines = question.lines()
            tilts = dual["factor_hedges"] if question.kernel else np.split(tilt, len(lines), axis=1)
            parts = zip(lines, tilts, dual["factor_ceilings"].T + slack / len(lines), strict=True)
            return credit + sum(suprema.suprema(line, cost, own, ceilings) for line, own, ceilings in parts)
        if dual.get("proof") == "curvature":
            return credit + suprema.under_parabola(question, cost, tilt, dual["moves"])
        if "mixtures" in dual:
            require_applies(question.sign < 0)
            return credit + suprema.mixed_pieces(question, cost, tilt, dual["mixtures"])
        return credit + suprema.suprema(question, cost, tilt, dual["ceilings"] - credit + slack)

    def _prices(self, dual: Record) -> tuple[Array, Any, Array]:
        """For each scenario, what the dual charges for |u| ** order and for u, and what it credits for its bounds."""
        question = self.question
        audit = self.run.audit
        cost = np.full(len(question.x), float(dual["multiplier"]))
        credit = np.zeros(len(question.x))
        if question.kernel is not None:
            return cost, dual.get("hedges"), credit
        # A multiplier on the mean move costs a model nothing only if the mean is kept.
        audit.require(
            self.keep_mean or not np.any(dual["tilt"]), "the dual prices only constraints that were asked for"
        )
        tilt = np.tile(dual["tilt"], (len(question.x), 1))
        for bound, prices in zip(dual.get("bounds", []), dual.get("duals", tilt[:, :0]).T, strict=True):
            sign, room, coordinate, power = bound
            is_asked = [sign, room, coordinate is not None, power or 1.0] in self.bounds
            folds = coordinate is not None or (power == question.order and sign > 0) or not prices.any()
            audit.require(is_asked and folds and (prices >= 0).all(), "it prices only moments that were bounded")
            credit += prices * room
            if coordinate is None:
                cost += prices * question.frame[0, 0] ** question.order
            else:
                tilt += sign * prices[:, None] * question.frame[coordinate]
        return cost, tilt, credit


def _moment_bounds(entries: list[Record]) -> list[list[Any]]:
    """Each as [sign, room, is_coordinate, power]: sign x E g <= room, for each coordinate or a power of the length."""
    bounds = []
    for entry in entries:
        function = entry["function"]
        if function not in ("move", *_POWERS):
            raise CannotRecheck(f"the moment {function!r} is the user's own code")
        for key, sign in (("at_most", 1), ("at_least", -1)):
            if key in entry:
                bounds.append([sign, sign * entry[key], function == "move", _POWERS.get(function, 1.0)])
    return bounds


def _is_drawn(run: Run) -> bool:
    """Whether the scenarios come from a continuous law."""
    if run.settings["data.file"] is not None:
        return False
    return run.result["details"].get("drawn", run.settings.get("reference.kind") != "atoms")


def _frame(run: Run, x: Array, weights: Array) -> Array:
    norm = run.settings["problem.norm"]
    if norm == "cameron_martin":
        paths = run.group("reference")
        return paths["volatility"] * math.sqrt(paths["maturity"] / paths["steps"]) * np.tri(x.shape[1])
    return np.eye(x.shape[1]) if norm == "euclidean" else np.diag(np.sqrt(weights @ (x - weights @ x) ** 2))


def _with_noise(payoff: Function, given: Any) -> Function:
    """(m, σ) -> the mean of f(m + |σ| ξ). "normal" stands for the means of 32 equal cells, at variance 1."""
    cells = -np.diff(np.exp(-(ndtri(np.linspace(0, 1, 33)) ** 2) / 2))
    noise = np.sort(cells / cells.std() if given == "normal" else np.array(given, dtype=float))

    def values(points: Array) -> Array:
        return np.mean([payoff.values(points[:, :1] + np.abs(points[:, 1:]) * value) for value in noise], axis=0)

    pieces = None
    if payoff.pieces is not None and len(payoff.pieces[1]) == 2:
        # With one kink, the k largest values of ξ fall on the steeper piece. A negative σ mirrors that.
        flatter, steeper = np.argsort(payoff.pieces[0][:, 0])
        chosen = np.where(np.tri(len(noise) + 1, len(noise), -1)[:, ::-1], steeper, flatter)
        slopes = payoff.pieces[0][chosen, 0]
        half = np.column_stack([slopes.mean(1), slopes @ noise / len(noise)])
        intercepts = payoff.pieces[1][chosen].mean(1)
        pieces = np.concatenate([half, half[1:-1] * [1, -1]]), np.append(intercepts, intercepts[1:-1])
    lipschitz = payoff.lipschitz and payoff.lipschitz * math.hypot(1, np.abs(noise).mean())
    return Function(values, pieces, lipschitz=lipschitz, extremes=payoff.extremes)
