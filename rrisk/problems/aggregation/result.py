"""From the brackets of either solver to a Result, with its tables, its errors and its warnings.

At the optimal multipliers the figure is the mean of the dual integrand over the scenarios, so that is each row's
influence. The user's own table gets a data error from it. Drawn scenarios have a Monte Carlo error instead, and get a
warning if too few of them bear on the figure.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.core.result import Point, Result, Tables
from rrisk.functions.checked import audit, is_misled
from rrisk.functions.losses import Sum
from rrisk.functions.reinsurance import Programme
from rrisk.problems.aggregation.brackets import Bracket
from rrisk.problems.aggregation.breakdown import Breakdown
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.models import Plan
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.rival_distances import RivalTable
from rrisk.problems.data_error import DataRows, with_data_errors
from rrisk.problems.reverse import target_warning


def answer(problem: Aggregation, discrete: DiscreteProblem, brackets: Sequence[Bracket], **more: Any) -> Result:
    """`more` holds further fields of the Result."""
    if isinstance(problem.loss, Programme):
        brackets = _with_gross(discrete, brackets)
    audit(discrete.loss)
    if is_misled(discrete.loss):  # What the loss declares has proved false, and so may every radius that was ruled out.
        brackets = [bracket.without_proof() for bracket in brackets]
    points = tuple(_point(discrete, bracket) for bracket in brackets)
    warnings = [*discrete.warnings, *more.pop("warnings", ())]
    if problem.target is not None:
        warnings += filter(None, map(target_warning, points))
    if discrete.drawn:
        warnings += _rare_event_warnings(discrete, points)
    rivals = RivalTable(problem, discrete)
    breakdown = Breakdown(discrete, brackets)
    result = Result(
        problem=problem.family,
        title=_title(problem),
        points=points,
        warnings=(*warnings, *rivals.warnings),
        notes=(*discrete.notes, *more.pop("notes", ()), *rivals.notes),
        details=_details(problem, discrete),
        tables=Tables(breakdown.tables() | more.pop("tables", {}) | rivals.sources()),
        **more,
    )
    return result if discrete.drawn else with_data_error(result, discrete, brackets)


def with_data_error(result: Result, discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> Result:
    """The default cost is measured in the sample's standard deviations, so each row moves the figure by those too."""
    kind: dict[str, Any] = {"values": discrete.values, "measure": discrete.measure, "mass": discrete.mass}
    rows = DataRows(discrete.losses, discrete.weights, discrete.reference_influence(), **kind)
    is_standardised = discrete.cost.given_weights(discrete.names) is None
    errors = []
    for bracket in brackets:
        sign, shortcut = SIGNS[bracket.side], bracket.shortcut
        influence = bracket.influence()[rows.index] if shortcut is None else shortcut.influence(rows.values)
        savings = np.zeros(discrete.dimension) if is_standardised else None
        if is_standardised and (multiplier := bracket.extra.get("lambda", 0.0)) > 0:
            savings = sign * multiplier * (shortcut.costs if shortcut else _costs_by_risk(discrete, bracket.plan()))
        errors.append(rows.error(sign * influence, savings, bracket.attained))
    return with_data_errors(result, errors)


def _costs_by_risk(discrete: DiscreteProblem, plan: Plan, step: float = 1e-6) -> Array:
    """The derivative of the plan's cost in the logarithm of each risk's weight. Under L1, that risk's part of it."""
    moved = np.flatnonzero((plan.donors != plan.sources[:, None]).any(1))
    moves = discrete.combined(discrete.places, plan.donors[moved]) - discrete.places[plan.sources[moved]]
    weights = plan.weights[moved]
    if discrete.cost.separable:
        return discrete.cost.exponent * (weights @ np.abs(moves) ** discrete.cost.exponent)
    stretched = [weights @ discrete.cost.of(moves * factors) for factors in 1 + step * np.eye(discrete.dimension)]
    return (np.array(stretched) - weights @ discrete.cost.of(moves)) / step


def _rare_event_warnings(discrete: DiscreteProblem, points: Sequence[Point], fewest: int = 30) -> list[str]:
    """One at most. Where gains offset losses, a figure near 0 is no sign of a rare event."""
    remedy = f"Draw more: raise {'problem' if discrete.sampled else 'data'}.scenarios above {len(discrete):,}."
    is_one_signed = discrete.measure == "exceedance" or discrete.losses.min() >= 0
    for point in points:
        size = max(abs(point.value or 0.0), abs((point.value or 0.0) - (point.reference or 0.0)))
        if is_one_signed and point.stderr is not None and point.stderr > 0.1 * size > 0:
            return [f"The Monte Carlo error is {point.stderr / size:.0%} of the figure, and itself uncertain. {remedy}"]
    if discrete.mass is None:
        outcomes = discrete.reference_influence()
        telling = int(np.count_nonzero(outcomes != np.median(outcomes)))
    else:
        telling = round(min(discrete.mass, 1 - discrete.mass) * len(discrete))
    warning = (
        f"The event is rare: only {telling} of the drawn scenarios bear on the reference figure. The bracket holds for "
        f"this draw, but the figures and their Monte Carlo error may be far off. {remedy}"
    )
    return [warning] if telling < fewest else []


def _point(discrete: DiscreteProblem, bracket: Bracket) -> Point:
    sign = SIGNS[bracket.side]
    dual = bracket.dual
    if dual is not None and discrete.passes(bracket.attained, dual):
        if discrete.measure == "exceedance" or bracket.attained - dual > 1e-9 * discrete.scale:
            raise FloatingPointError(f"The bound {sign * dual} is passed by a model with {sign * bracket.attained}.")
        dual = None  # The rounding of a huge value has swamped the proof, so it shows nothing.
    near, far = ("lower", "upper")[::sign]
    ends: dict[str, Any] = {
        near: sign * bracket.attained,
        f"{near}_basis": "proven",
        far: None if dual is None else sign * max(dual, bracket.attained),
        f"{far}_basis": bracket.dual_basis,
    }
    return Point(
        at=bracket.at,
        side=bracket.side,
        reference=discrete.reference,
        value=sign * bracket.attained,
        stderr=bracket.stderr,
        extra=bracket.extra,
        evidence=bracket.evidence,
        **ends,
    )


def _with_gross(discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> list[Bracket]:
    """With the figure before reinsurance, under the reference and under each point's model."""
    gross = discrete.with_loss(Sum())
    figures = [{"gross_reference": gross.reference, "gross_in_model": each.plan().risk(gross)} for each in brackets]
    return [replace(each, extra={**each.extra, **more}) for each, more in zip(brackets, figures, strict=True)]


def _title(problem: Aggregation) -> str:
    name = problem.loss.name
    if problem.measure == "exceedance":
        figure = f"probability that {name} exceeds {problem.threshold:,.10g}"
    elif problem.measure == "mean":
        figure = f"mean of {name}"
    else:
        figure = f"{'ES' if problem.measure == 'es' else 'VaR'} at {problem.level:.10g} of {name}"
    if problem.target is not None:
        return f"Least radius at which the worst {figure} reaches the target"
    which = {"worst": "Worst", "best": "Best", "both": "Worst and best"}[problem.side]
    return f"{which} {figure}{', net of the penalty' * bool(problem.penalty)}"


def _details(problem: Aggregation, discrete: DiscreteProblem) -> dict[str, Any]:
    return {
        "measure": problem.measure,
        "level": None if discrete.mass is None else problem.level,
        "threshold": problem.threshold,
        "target": None if problem.target is None else list(problem.target),
        "loss": problem.loss.name,
        "risks": list(discrete.names),
        "scenarios": len(discrete),
        "cost": type(problem.cost).__name__,
        "cost_weights": discrete.cost_weights.tolist(),
        "cost_in_deviations": problem.cost.weights is None and not problem.cost.on_ranks,
        "known_together": [[discrete.names[risk] for risk in block] for block in discrete.blocks if len(block) > 1],
    }
