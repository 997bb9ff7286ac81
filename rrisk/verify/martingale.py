"""Martingales: each scenario's move has mean zero, so a hedge h · u may be taken from its gain at no cost."""

import math
from functools import partial
from itertools import combinations_with_replacement, product

import numpy as np

from rrisk.verify import boxes, transforms
from rrisk.verify.audit import TOLERANCE, Audit, CannotRecheck
from rrisk.verify.functions import function_of
from rrisk.verify.moves import Model, Question, check_point, from_ceilings, penalty_of, reference_of
from rrisk.verify.run import Array, Record, Run, attained_end, is_bound, sign_of
from rrisk.verify.transforms import best_gain


def check(run: Run, audit: Audit) -> None:
    keys = run.group("problem")
    for index, point in run.points(audit):
        with audit.attempt("the model and its dual"):
            if is_bound(point, attained_end(point)):
                assets = point["at"].get("assets") or (keys["assets"] and int(np.max(keys["assets"])))
                x, weights, rows = reference_of(run, audit, index, assets)
                payoff = function_of(run, audit, x, weights, "payoff")
                penalty = penalty_of(run, point["at"], 0.5)
                question = Question(x, weights, rows, payoff, sign_of(point), np.eye(x.shape[1]), penalty)
                known = (audit, question, keys["kernel"], keys["nonnegative"])
                check_point(run, audit, index, question, partial(_check_model, *known), partial(_dual_margin, *known))


def _check_model(audit: Audit, question: Question, kernel: str, nonnegative: bool, model: Model) -> None:
    rounding = model.means(TOLERANCE * np.abs(model.moves).max(1) + 1e-14 * np.abs(model.ends).max(1))
    audit.require([np.abs(model.means(column)) <= rounding for column in model.moves.T], "each move has mean zero")
    if nonnegative:
        audit.require(model.ends >= -rounding[model.origins, None], "no price is negative")
    if kernel != "any":
        fair = np.isclose(model.chances, 0.5, 1e-9) | np.isclose(model.chances, 1, 1e-9) | (kernel == "two_point")
        audit.require(np.bincount(model.origins).max() <= 2 and fair.all(), f"each kernel is of the kind {kernel}")


def _dual_margin(audit: Audit, question: Question, kernel: str, nonnegative: bool, dual: Record, unit: float) -> float:
    payoff = question.payoff
    if dual["kind"] == "still":
        convex = payoff.pieces is not None or (payoff.convex_in_prices and nonnegative)
        still = question.penalty.radius == 0 or (convex and question.sign < 0)
        audit.require(still, "nothing may move, or by Jensen's inequality no move lowers this convex payoff")
        return 0.0
    if dual["kind"] == "curvature":  # A move of mean zero gains at most M E|u|² / 2, and from the order 2, E|u|² <= W².
        audit.require(question.penalty.order >= 2, "the distance bounds the moves' variance")
        return question.penalty.conjugate(max(question.bend, 0) / 2, 2)
    if dual["kind"] != "ceilings":
        raise CannotRecheck(f"this release does not know the proof {dual['kind']!r}")
    cost = np.full(len(question.x), float(dual["multiplier"]))
    rounding = TOLERANCE * unit / 2
    if dual.get("proof") == "separable":
        ceilings = dual["factor_ceilings"] + rounding / question.x.shape[1]
        parts = zip(question.lines(), dual["factor_hedges"], ceilings.T, strict=True)
        lines = [_suprema(line, cost, hedges, "any", nonnegative, own) for line, hedges, own in parts]
        suprema = [np.sum([np.min(line, axis=0) for line in lines], axis=0)]
    else:
        suprema = _suprema(question, cost, dual["hedges"], kernel, nonnegative, dual["ceilings"] + rounding)
    return from_ceilings(audit, question, dual, suprema, unit)


def _suprema(
    question: Question, cost: Array, hedges: Array | None, kernel: str, nonnegative: bool, ceilings: Array
) -> list[Array]:
    """By each formula that the payoff has, or else by a search that proves the `ceilings`."""
    held = 0 * question.x if hedges is None else hedges
    order = question.penalty.order
    found = []
    if question.payoff.profile is not None:
        line = transforms.segments(question, nonnegative)
        flips = kernel == "coin_flip"
        found.append(_flips_on_line(line, cost, order) if flips else transforms.along_segments(line, cost, order, held))
    if question.payoff.pieces is not None and question.sign > 0:
        restricted = kernel != "any" and hedges is None
        found.append(_pairs(question, cost, kernel) if restricted else transforms.highest_piece(question, cost, held))
    return found or [_by_lipschitz(question, cost, held, kernel, nonnegative, ceilings)]


def _flips_on_line(line: transforms.Segments, cost: Array, order: float) -> Array:
    """Heads moves by t >= 0 and tails by -t. Each pair of segments that they can land on is concave in t."""
    best = np.zeros(len(cost))
    for heads, tails in product(range(len(line.slopes)), repeat=2):
        starts = np.maximum(line.starts[:, heads], -line.stops[:, tails]).clip(0)
        stops = np.minimum(line.stops[:, heads], -line.starts[:, tails])
        gains = best_gain((line.slopes[heads] - line.slopes[tails]) / 2, cost, order, starts, stops)
        best = np.maximum(best, np.where(stops > 0, (line.levels[:, heads] + line.levels[:, tails]) / 2 + gains, 0))
    return best


def _pairs(question: Question, cost: Array, kernel: str) -> Array:
    """Two points meet at most two pieces. Any hedge between their slopes bounds that pair; a coin flip needs none."""
    levels, slopes = transforms.pieces(question)
    order = question.penalty.order
    exponent = order / (order - 1)
    best = np.zeros(len(cost))
    for first, second in combinations_with_replacement(range(len(slopes)), 2):
        reach = best_gain(np.linalg.norm(slopes[[first]] - slopes[second], axis=1), cost, order)
        if kernel == "coin_flip":
            best = np.maximum(best, (levels[:, first] + levels[:, second]) / 2 + reach / 2**exponent)
            continue
        share = np.full(len(cost), 0.5)
        for step in 0.5 ** np.arange(2, 45):
            ends = levels[:, first] + reach * share**exponent, levels[:, second] + reach * (1 - share) ** exponent
            share += step * np.sign(ends[1] - ends[0])
        best = np.maximum(best, np.maximum(*ends))
    return best


def _by_lipschitz(
    question: Question, cost: Array, hedges: Array, kernel: str, nonnegative: bool, ceilings: Array
) -> Array:
    if question.payoff.lipschitz is None:
        raise CannotRecheck("the payoff has no shape or Lipschitz constant from which its ceilings follow")
    unhedged = best_gain(np.array(question.payoff.lipschitz), cost, question.penalty.order)
    if question.x.shape[1] > 1:
        return unhedged
    floor = -question.x if nonnegative else -math.inf
    wanted = np.where(unhedged <= ceilings, math.inf, ceilings)
    if kernel == "coin_flip":
        return np.minimum(unhedged, boxes.search(question, cost, 0 * hedges, wanted, (0, -floor), coin_flip=True))
    return np.minimum(unhedged, boxes.search(question, cost, hedges, wanted, (floor, math.inf)))
