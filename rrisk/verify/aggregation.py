"""Aggregation: the extreme figure of a loss over the laws with the reference's marginals, near the reference.

The attained side is `scenarios.csv`. Each row moves `weight` of the scenario `source_row` to a point.
"""

import numpy as np

from rrisk.verify.aggregation_duals import PROOFS
from rrisk.verify.audit import Audit, CannotRecheck
from rrisk.verify.ball import Ball, Budget, ball_of
from rrisk.verify.laws import same_law, snapped
from rrisk.verify.run import Record, Run, attained_end, dual_end, is_bound, sign_of


def check(run: Run, audit: Audit) -> None:
    ball = ball_of(run, audit)
    reference = ball.figure(ball.values, ball.weights)
    for index, point in run.points(audit):
        audit.equal("the reference figure", point["reference"], reference, ball.unit)
        with audit.attempt("the model"):
            _check_model(run, audit, ball, index, point)
        with audit.attempt("the dual solution"):
            if is_bound(point, dual_end(point)):
                _check_dual(audit, ball, point, run.evidence(index))


def _check_model(run: Run, audit: Audit, ball: Ball, index: int, point: Record) -> None:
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
    budget = Budget.of(point["at"], ball.largest_cost)
    rounding = 1e-4 * ball.largest_cost
    audit.equal("its transport cost", point["transport_cost"], cost, rounding)
    if budget.radius is not None:
        audit.at_most("that cost is within the radius", cost, budget.radius, rounding)
    figure = ball.figure(moved, weights) - sign_of(point) * budget.penalty(cost)
    audit.side(point, attained_end(point), "the model's figure", figure, ball.unit)
    audit.equal("the value is that figure", point["value"], figure, ball.unit)


def _check_dual(audit: Audit, ball: Ball, point: Record, dual: Record) -> None:
    if dual["kind"] not in PROOFS:
        raise CannotRecheck(f"this release does not know the proof {dual['kind']!r}")
    budget = Budget.of(point["at"], ball.largest_cost)
    multiplier = budget.usable(float(dual["multiplier"]))
    if dual["kind"] == "closed_form":
        audit.equal("lambda is the dual's multiplier", point["lambda"], multiplier)
    intercept = PROOFS[dual["kind"]](ball, sign_of(point), multiplier, dual)
    bound = sign_of(point) * (intercept + budget.conjugate(multiplier))
    audit.side(point, dual_end(point), f"the dual's bound ({dual['kind']})", bound, ball.unit)
