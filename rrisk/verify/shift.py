"""Shifts: each scenario may move anywhere, within any bounds on the moments of its move and on the mean of all."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from rrisk.verify import boxes, transforms
from rrisk.verify.audit import TOLERANCE, Audit, CannotRecheck
from rrisk.verify.built_in import Function
from rrisk.verify.functions import function_of
from rrisk.verify.moves import Model, Question, check_point, from_ceilings, penalty_of, reference_of
from rrisk.verify.run import Array, Record, Run, attained_end, is_bound, sign_of

_POWERS = {"absolute": 1.0, "square": 2.0}


def check(run: Run, audit: Audit) -> None:
    keys = run.group("problem")
    x, weights, rows = reference_of(run, audit, 0, 1 if keys["noise"] else None)
    payoff = function_of(run, audit, x, weights, "payoff")
    frame = _frame(run, x, weights)
    if keys["noise"]:  # The scale of the noise is a second coordinate, which starts at 0.
        payoff = _with_noise(payoff, keys["noise"])
        x = np.column_stack([x, 0 * x])
        frame = frame[0, 0] * np.diag([1, keys["noise_weight"] ** -0.5])
    bounds = _moment_bounds(keys["moments"], x.shape[1])
    for index, point in run.points(audit):
        question = Question(x, weights, rows, payoff, sign_of(point), frame, penalty_of(run, point["at"], 1))
        with audit.attempt("the model and its dual"):
            if is_bound(point, attained_end(point)):
                known = (audit, question, keys["keep_mean"], bounds)
                check_point(run, audit, index, question, partial(_check_model, *known), partial(_dual_margin, *known))


def _frame(run: Run, x: Array, weights: Array) -> Array:
    norm = run.settings["problem.norm"]
    if norm == "cameron_martin":
        paths = run.group("reference")
        return paths["volatility"] * math.sqrt(paths["maturity"] / paths["steps"]) * np.tri(x.shape[1])
    return np.eye(x.shape[1]) if norm == "euclidean" else np.diag(np.sqrt(weights @ (x - weights @ x) ** 2))


def _moment_bounds(entries: list[Record], dimension: int) -> list[list[Any]]:
    """Each as [sign, room, coordinate, power]: sign x E g <= room, where g is a coordinate or a power of the length."""
    bounds = []
    for entry in entries:
        if entry["function"] not in ("move", *_POWERS):
            raise CannotRecheck(f"the moment {entry['function']!r} is the user's own code")
        coordinates = range(dimension) if entry["function"] == "move" else [None]
        for key, sign in (("at_most", 1), ("at_least", -1)):
            if key in entry:
                bounds += [[sign, sign * entry[key], one, _POWERS.get(entry["function"])] for one in coordinates]
    return bounds


def _check_model(audit: Audit, question: Question, keep_mean: bool, bounds: list[list[Any]], model: Model) -> None:
    steps = model.ends - question.x[model.origins]
    sizes = np.linalg.norm(steps, axis=1)
    rounding = 1e-14 * np.linalg.norm(model.ends, axis=1)
    if keep_mean:
        means = [question.weights @ model.means(column) for column in steps.T]
        audit.require(
            np.abs(means) <= question.weights @ model.means(TOLERANCE * sizes + rounding), "it keeps the mean"
        )
    kept = []
    for sign, room, coordinate, power in bounds:
        used = model.means(sign * (steps[:, coordinate] if power is None else sizes**power))
        allowed = model.means((sizes * (1 + TOLERANCE) + rounding) ** (power or 1) - sizes ** (power or 1))
        kept.append((used <= room + allowed).all())
    if bounds:
        audit.require(kept, f"each scenario's move keeps to all {len(bounds)} bounds on its moments")


def _dual_margin(
    audit: Audit, question: Question, keep_mean: bool, bounds: list[list[Any]], dual: Record, unit: float
) -> float:
    penalty = question.penalty
    if dual["kind"] == "still":
        audit.require(penalty.radius == 0, "nothing may move")
        return 0.0
    if dual["kind"] == "lipschitz":  # The mean gain is at most the Lipschitz constant times the distance.
        return penalty.conjugate(_steepness(question), 1)
    if dual["kind"] != "ceilings":
        raise CannotRecheck(f"this release does not know the proof {dual['kind']!r}")
    # A multiplier on the mean move costs a model nothing only if the mean is kept.
    audit.require(keep_mean or not np.any(dual["tilt"]), "the dual prices only constraints that were asked for")
    cost = np.full(len(question.x), float(dual["multiplier"]))
    tilt = np.tile(dual["tilt"], (len(question.x), 1))
    allowance = np.zeros(len(question.x))
    for bound, prices in zip(dual.get("bounds", []), dual.get("duals", tilt[:, :0]).T, strict=True):
        sign, room, coordinate, power = bound
        folds = coordinate is not None or (power == penalty.order and sign > 0) or not prices.any()
        audit.require(bound in bounds and folds and (prices >= 0).all(), "it prices only moments that were bounded")
        allowance += prices * room
        if coordinate is None:
            cost += prices * question.frame[0, 0] ** penalty.order
        else:
            tilt += sign * prices[:, None] * question.frame[0]
    rounding = TOLERANCE * unit / 2
    if dual.get("proof") == "curvature":
        suprema = [transforms.under_parabola(question, cost, tilt, dual["moves"])]
    elif dual.get("proof") == "separable":
        ceilings = dual["factor_ceilings"] + rounding / tilt.shape[1]
        lines = [_suprema(line, cost, tilt[:, [i]], ceilings[:, i]) for i, line in enumerate(question.lines())]
        suprema = [np.sum([np.min(line, axis=0) for line in lines], axis=0)]
    elif "mixtures" in dual:
        suprema = [transforms.mixed_pieces(question, cost, tilt, dual["mixtures"])]
    else:
        suprema = _suprema(question, cost, tilt, dual["ceilings"] - allowance + rounding)
    return from_ceilings(audit, question, dual, [own + allowance for own in suprema], unit)


def _suprema(question: Question, cost: Array, tilt: Array, ceilings: Array) -> list[Array]:
    """By each formula that the payoff has, or else by a search that proves the `ceilings`."""
    found = []
    if question.payoff.profile is not None:
        found.append(transforms.along_segments(transforms.segments(question), cost, question.penalty.order, tilt))
    if question.payoff.pieces is not None and question.sign > 0:
        found.append(transforms.highest_piece(question, cost, tilt))
    return found or [boxes.search(question, cost, tilt, ceilings)]


def _steepness(question: Question) -> float:
    payoff = question.payoff
    if payoff.pieces is not None:
        return float(np.linalg.norm(payoff.pieces[0] @ question.frame, axis=1).max())
    if payoff.lipschitz is None:
        raise CannotRecheck("the payoff has no Lipschitz constant")
    return payoff.lipschitz * float(np.linalg.norm(question.frame, 2))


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
