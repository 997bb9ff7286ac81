"""Aggregation: the extreme figure of a loss over the laws with the reference's marginals, near the reference.

The attained side is `scenarios.csv`. Each row moves `weight` of the scenario `source_row` to a point. The dual side is
a line in the transport cost, from `ball` or `knapsack`. No dual uses the blocks, which only forbid models.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rrisk.verify import knapsack
from rrisk.verify.audit import GIVEN, CannotRecheck, Scale
from rrisk.verify.ball import LINES, BoundingLine, TransportBall, ball_of
from rrisk.verify.functions import plain_sum
from rrisk.verify.laws import Allowance, checked_plan, same_law, snapped
from rrisk.verify.run import Record, Run, StoredPoint

_LINES = LINES | knapsack.LINES


def check(run: Run) -> None:
    audit = run.audit
    ball = ball_of(run)
    for point in run.each_point():
        reference = ball.figure(ball.values, ball.weights, point["reference"])
        audit.equal("the reference figure", point["reference"], reference, ball.scale)
        known = (run, ball, _allowance(ball, point["at"]), point)
        point.recheck(audit, ball.scale, partial(_model_figure, *known), partial(_dual_bound, *known))
        if "target" in point["at"]:
            with audit.attempt("the least radius"):
                _check_target(run, ball, point)
        if f"gross_{point.far}" in point:
            with audit.attempt("the figures before reinsurance"):
                _check_gross(*known)


def _allowance(ball: TransportBall, at: Record) -> Allowance:
    if "radius" in at:
        return Allowance(ball.largest_cost if at["radius"] == math.inf else at["radius"])
    return Allowance(1.0) if at["power"] == math.inf else Allowance(None, at["scale"] / at["power"], at["power"])


def _model_figure(run: Run, ball: TransportBall, allowance: Allowance, point: StoredPoint) -> float:
    audit = run.audit
    origins, weights, ends = checked_plan(run, point, ball.rows, ball.weights, ball.values.shape[1])
    moved = np.column_stack([snapped(*columns) for columns in zip(ends.T, ball.values.T, strict=True)])
    kept = [same_law(moved[:, block], weights, ball.values[:, block], ball.weights) for block in ball.blocks]
    audit.require(kept, "every marginal of the model is the reference's, atom for atom")
    places = ball.place(moved)
    moves = places - ball.places[origins]
    cost = float(weights @ ball.cost(moves))
    scale = Scale(weights @ ball.cost(places * (moves != 0)), spread=0.0)  # What stays costs exactly nothing.
    audit.equal("its transport cost", point["transport_cost"], cost, scale)
    if allowance.radius is not None:
        audit.at_most("that cost is within the radius", cost, allowance.radius, scale)
    figure = ball.figure(moved, weights, point["value"]) - point.sign * allowance.penalty(cost)
    audit.equal("the value is the model's figure", point["value"], figure, ball.scale)
    return figure


def _dual_bound(run: Run, ball: TransportBall, allowance: Allowance, point: StoredPoint) -> float:
    dual = run.evidence(point)
    has_own_multiplier = dual["kind"] == "closed_form" and not run.settings["problem.blocks"]
    if has_own_multiplier and point.get("lambda", dual["multiplier"]) != dual["multiplier"]:
        most = 1 / (2 * ball.mass * ball.cost_weights.min())  # Past this multiplier nothing moves.
        run.audit.equal("lambda is the dual's multiplier", point["lambda"], min(dual["multiplier"], most))
    return _bound(run, ball, allowance, point, dual)


def _bound(run: Run, ball: TransportBall, allowance: Allowance, point: StoredPoint, dual: Record) -> float:
    """A figure that the measure, net of any penalty, passes in no admissible model."""
    if dual["kind"] == "unmoved":
        run.audit.require(allowance.radius == 0 or not np.ptp(ball.values, axis=0).any(), "nothing may move")
        return ball.figure(ball.values, ball.weights, point["reference"])
    if dual["kind"] in knapsack.BOUNDS:
        return point.sign * knapsack.BOUNDS[dual["kind"]](run.audit, ball, point.sign, dual, allowance)
    return point.sign * _line(run, ball, point.sign, dual).bound(allowance)


def _line(run: Run, ball: TransportBall, sign: int, dual: Record) -> BoundingLine:
    if dual["kind"] not in _LINES:
        raise CannotRecheck(f"this release does not know the proof {dual['kind']!r}")
    return _LINES[dual["kind"]](run.audit, ball, sign, dual)


def _check_target(run: Run, ball: TransportBall, point: StoredPoint) -> None:
    """The point's model reaches the target at its radius, and a dual line rules out all below `radius_lower`."""
    audit = run.audit
    target = point["at"]["target"]
    radius = point["at"]["radius"]
    ruled_out = point["radius_lower"]
    audit.require(point["reached"] == (radius < math.inf) and ruled_out <= radius, "its two radii are in order")
    if radius < math.inf:
        audit.at_most("the model reaches the target", target, point["lower"], ball.scale)
        audit.equal("the radius is that model's cost", radius, point["transport_cost"])
    if ruled_out == math.inf and point.is_bound("upper") and point["upper"] < target:
        audit.require(True, "the bound under any dependence is below the target")
    elif ruled_out > 0:
        if ball.measure == "var":  # VaR reaches a target only if a loss as large has more than the tail's mass.
            ball = replace(ball, measure="reaches", threshold=target)
            target = ball.mass
        line = _line(run, ball, 1, run.evidence(point)["radius_lower"])
        bound = line.bound(Allowance(min(ruled_out, ball.largest_cost)))
        if ruled_out in (radius, math.inf):
            audit.at_most("the dual line at radius_lower", bound, target, ball.scale)
        else:
            audit.equal("the dual line meets the target at radius_lower", target, bound, ball.scale)
    elif radius > 0:
        raise CannotRecheck("no smaller radius is ruled out")


def _check_gross(run: Run, ball: TransportBall, allowance: Allowance, point: StoredPoint) -> None:
    gross = replace(ball, loss=plain_sum(ball.values[0]))
    run.audit.equal("gross_reference", point["gross_reference"], gross.reference, gross.scale)
    bound = _bound(run, gross, allowance, point, run.evidence(point)["gross"])
    run.audit.equal(f"gross_{point.far} is its dual's bound", point[f"gross_{point.far}"], bound, gross.scale)
    run.audit.say(GIVEN, f"gross_{point.near}, which is only for comparison: the run does not store its model")
