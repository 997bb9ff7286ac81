"""Aggregation: the extreme figure of a loss over the laws with the reference's marginals, near the reference.

The attained side is `scenarios.csv`. Each row moves `weight` of the scenario `source_row` to a point.
"""

import math
from dataclasses import replace

import numpy as np

from rrisk.verify import aggregation_duals, sum_duals
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.ball import Ball, Budget, Line, ball_of
from rrisk.verify.built_in import BUILT_IN
from rrisk.verify.laws import same_law, snapped
from rrisk.verify.run import Record, Run, attained_end, dual_end, is_bound, sign_of

_LINES = aggregation_duals.LINES | sum_duals.LINES


def check(run: Run, audit: Audit) -> None:
    ball = ball_of(run, audit)
    reference = ball.figure(ball.values, ball.weights)
    for index, point in run.points(audit):
        audit.equal("the reference figure", point["reference"], reference, ball.unit)
        budget = Budget.of(point["at"], ball.largest_cost)
        sign = sign_of(point)
        if is_bound(point, attained_end(point)):
            with audit.attempt("the model"):
                _check_model(run, audit, ball, budget, index, point)
        if is_bound(point, dual_end(point)):
            with audit.attempt("the dual solution"):
                dual = run.evidence(index)
                bound = sign * _bound(audit, ball, sign, dual, budget)
                audit.side(point, dual_end(point), f"the dual's bound ({dual['kind']})", bound, ball.unit)
                if dual["kind"] == "closed_form" and point["lambda"] != dual["multiplier"]:
                    most = 1 / (2 * ball.mass * ball.cost_weights.min())  # Past this multiplier nothing moves.
                    audit.equal("lambda is its multiplier", point["lambda"], min(dual["multiplier"], most))
        if "target" in point["at"]:
            with audit.attempt("the least radius"):
                _check_target(run, audit, ball, index, point)
        if f"gross_{dual_end(point)}" in point:
            with audit.attempt("the figures before reinsurance"):
                _check_gross(audit, ball, budget, point, run.evidence(index)["gross"])


def _check_model(run: Run, audit: Audit, ball: Ball, budget: Budget, index: int, point: Record) -> None:
    table = run.table("scenarios", index)
    sources = table["source_row"].to_numpy()
    weights = table["weight"].to_numpy(float)
    stored = table.iloc[:, 3 : 3 + ball.dimension].to_numpy(float)
    moved = np.column_stack([snapped(*columns) for columns in zip(stored.T, ball.values.T, strict=True)])
    audit.require(
        (weights >= 0).all() and same_law(sources, weights, ball.rows, ball.weights),
        f"the model's {len(weights):,} rows have no negative weight, and move each scenario's whole weight",
    )
    kept = [same_law(moved[:, block], weights, ball.values[:, block], ball.weights) for block in ball.blocks]
    audit.require(kept, "every marginal of the model is the reference's, atom for atom")
    origins = ball.values[np.searchsorted(ball.rows, sources)]
    cost = float(weights @ ball.cost(ball.place(moved) - ball.place(origins)))
    rounding = 1e-4 * ball.largest_cost
    audit.equal("its transport cost", point["transport_cost"], cost, rounding)
    if budget.radius is not None:
        audit.at_most("that cost is within the radius", cost, budget.radius, rounding)
    figure = ball.figure(moved, weights) - sign_of(point) * budget.penalty(cost)
    audit.side(point, attained_end(point), "the model's figure", figure, ball.unit)
    audit.equal("the value is that figure", point["value"], figure, ball.unit)


def _bound(audit: Audit, ball: Ball, sign: int, dual: Record, budget: Budget) -> float:
    """A figure that sign x the measure, net of any penalty, passes in no admissible model."""
    if dual["kind"] == "unmoved":
        audit.require(budget.radius == 0 or not np.ptp(ball.values, axis=0).any(), "nothing may move")
        return sign * ball.figure(ball.values, ball.weights)
    if dual["kind"] in sum_duals.BOUNDS:
        return sum_duals.BOUNDS[dual["kind"]](audit, ball, sign, dual, budget)
    return _line(audit, ball, sign, dual).bound(budget)


def _line(audit: Audit, ball: Ball, sign: int, dual: Record) -> Line:
    if dual["kind"] not in _LINES:
        raise CannotRecheck(f"this release does not know the proof {dual['kind']!r}")
    return _LINES[dual["kind"]](audit, ball, sign, dual)


def _check_target(run: Run, audit: Audit, ball: Ball, index: int, point: Record) -> None:
    """The point's model reaches the target at its radius, and a dual line rules out all below `radius_lower`."""
    target = point["at"]["target"]
    radius = point["at"]["radius"]
    ruled_out = point["radius_lower"]
    audit.require(point["reached"] == (radius < math.inf) and ruled_out <= radius, "its two radii are in order")
    if radius < math.inf:
        audit.at_most("the model reaches the target", target, point["lower"], ball.unit)
        audit.equal("the radius is that model's cost", radius, point["transport_cost"], 1e-4 * ball.largest_cost)
    if ruled_out == math.inf and is_bound(point, "upper") and point["upper"] < target:
        audit.require(True, "the bound under any dependence is below the target")
    elif ruled_out > 0:
        needed = target
        if ball.measure == "var":  # VaR reaches a target only if a loss as large has more than the tail's mass.
            needed = ball.mass
            ball = replace(ball, measure="exceedance", threshold=target - 2 * ball.rounding(target))
        line = _line(audit, ball, 1, run.evidence(index)["radius_lower"])
        if ruled_out in (radius, math.inf):
            audit.at_most(
                "the dual line at radius_lower",
                line.bound(Budget(min(ruled_out, ball.largest_cost))),
                needed,
                ball.unit,
            )
        else:
            audit.equal(
                "the dual line meets the target at radius_lower", needed, line.bound(Budget(ruled_out)), ball.unit
            )
    elif radius > 0:
        raise CannotRecheck("no smaller radius is ruled out")


def _check_gross(audit: Audit, ball: Ball, budget: Budget, point: Record, dual: Record) -> None:
    gross = replace(ball, loss=BUILT_IN["losses.Sum"](ball.values[0]))
    sign = sign_of(point)
    audit.equal("gross_reference", point["gross_reference"], gross.figure(ball.values, ball.weights), gross.unit)
    bound = sign * _bound(audit, gross, sign, dual, budget)
    audit.equal(f"gross_{dual_end(point)} is its dual's bound", point[f"gross_{dual_end(point)}"], bound, gross.unit)
    audit.say(GIVEN, f"gross_{attained_end(point)}, which is only for comparison: the run does not store its model")
