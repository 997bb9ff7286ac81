"""Run a solver over every task of a problem, and turn its models into a Result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rrisk.core.data_error import DataError, with_data_errors
from rrisk.core.result import SHARE_OF_MARGIN, Point, Result
from rrisk.functions.checked import CheckedLoss, qualified
from rrisk.functions.fresh import fresh_value
from rrisk.functions.penalties import Ball
from rrisk.wasserstein.data_error import data_error
from rrisk.wasserstein.export import Export
from rrisk.wasserstein.problem import WassersteinProblem
from rrisk.wasserstein.scenarios import chunks
from rrisk.wasserstein.sizes import AnyTask
from rrisk.wasserstein.task import Dual, Solution, Task

FEWEST_MOVERS = 30


def build_result(
    problem: WassersteinProblem,
    tasks: Sequence[AnyTask],
    solver: Callable[[AnyTask], Solution | None],
    title: str,
    details: Mapping[str, Any],
    added_columns: Sequence[str] = (),
) -> Result:
    """`solver` gives a task's solution with its dual side, or None if the supremum is infinite."""
    export = Export(problem.reference.names, added_columns, len(tasks))
    outcomes = []
    errors: list[DataError | None] = [None] * len(tasks)
    losses = [problem.checked_payoff(min(task.dimension, problem.reference.dimension)) for task in tasks]
    for index, (task, loss) in enumerate(zip(tasks, losses, strict=True)):
        solution = None if task.unbounded else solver(task)
        if solution is None:
            outcomes.append(_unbounded(problem, task))
            continue
        if isinstance(loss, CheckedLoss):
            _revisit(task, solution)
            loss.audit()
            if loss.random:
                solution = _valued_afresh(task, solution)
            elif loss.misled:
                solution = replace(solution, dual=None)
        export.add(index, task, solution)
        if solution.dual is not None and not export.is_whole(task):  # Nothing could be rechecked.
            solution = replace(solution, dual=solution.dual._replace(evidence=None))
        errors[index] = data_error(problem, task, solution)
        outcomes.append(_bracketed(problem, task, solution))
    statuses = {outcome.status for outcome in outcomes}
    notes = [note for outcome in outcomes for note in outcome.notes]
    payoff = repr(problem.payoff)
    result = Result(
        problem=problem.family,
        status=next(status for status in ("unbounded", "not_converged", "converged") if status in statuses),
        points=tuple(outcome.points[0] for outcome in outcomes),
        title=title.format(payoff if len(payoff) <= 60 else payoff.partition("(")[0]),
        notes=tuple(dict.fromkeys([*problem.reference.notes, *notes, *export.notes])),
        warnings=(
            *problem.reference.warnings,
            *(warning for task in tasks for warning in task.scenarios.warnings),
            *_unit_warnings(problem, max(tasks, key=lambda task: task.at["h"])),
            *(warning for outcome in outcomes for warning in outcome.warnings),
        ),
        details={**details, "scenarios": len(tasks[-1].scenarios.x), "drawn": tasks[-1].scenarios.drawn},
        tables=export.tables(),
    )
    return qualified(with_data_errors(result, errors), *{id(loss): loss for loss in losses}.values())


def staying(task: Task) -> Solution:
    """The solution of a task in which nothing can gain."""
    model = task.stay(task.scenarios.x)
    return Solution(
        model,
        task.first_multipliers._replace(cost=0.0),
        lambda x, _: task.stay(x),
        dual=Dual(0.0, evidence={"kind": "still"}),
    )


def open_share(task: Task, margin: float, dual: Dual) -> float:
    """The share of the dual's margin that the model misses: 0 if they differ by rounding, and below 0 if it passes."""
    digits = 1e-8 + 1e-15 * float(np.abs(task.whitened(task.scenarios.typical)).max()) / task.length
    rounding = 1e-12 * abs(task.scenarios.mean) + min(digits, 1e-4) * (abs(margin) or task.size)
    gap = dual.margin - margin
    return 0.0 if abs(gap) <= rounding else gap / max(dual.margin, margin, rounding)


def _revisit(task: Task, solution: Solution) -> None:
    """Check a declaration at all of the model's points, of which each rank has seen only its share."""
    if task.payoff.lipschitz(task.dimension) is not None or task.payoff.extremes() is not None:
        moves = solution.model.moves
        for rows in chunks(len(moves.row), 4 * task.dimension):
            task.payoff.values(task.ends(task.scenarios.x[moves.row[rows]], moves.move[rows]))


def _valued_afresh(task: Task, solution: Solution) -> Solution:
    """The search kept the moves on which a random payoff was lucky, so new calls value them. No dual side holds."""
    x = task.scenarios.x
    weights = task.scenarios.weights
    moves = solution.model.moves
    points = np.r_[task.ends(x[moves.row], moves.move), x]
    gain, noise = fresh_value(task.values, points, np.r_[weights[moves.row] * moves.chance, -weights])
    model = task.model(x, moves)
    model = model._replace(change=model.change - weights @ model.change + gain)
    if task.margin(model) < 0 or not model.moment.any():
        model = task.stay(x)
    return replace(solution, model=model, dual=None, noise=noise)


def _unbounded(problem: WassersteinProblem, task: Task) -> Result:
    """The evidence is numerical, so the infinity is an estimate."""
    value = task.sign * math.inf
    ends: dict[str, Any] = {"lower": value, "upper": value, "lower_basis": "estimate", "upper_basis": "estimate"}
    point = Point(at=task.at, side=task.side, reference=task.scenarios.mean, value=value, **ends)
    note = (
        f"The {task.side} case is unbounded: the payoff was seen to outgrow the penalty. Raise order or weight, or cap "
        "the payoff."
    )
    return Result(problem=problem.family, status="unbounded", points=(point,), notes=(note,))


def _bracketed(problem: WassersteinProblem, task: Task, solution: Solution) -> Result:
    """One point with its status and remarks. It has converged only if a dual side shows that little is left to gain."""
    notes = list(solution.notes)
    warnings = []
    dual = solution.dual
    margin = task.margin(solution.model)
    share = None if dual is None else open_share(task, margin, dual)
    if dual is None or share is None:
        notes.append(
            "There is no dual side for this payoff. One that is not random gets it from a Lipschitz constant, from a "
            "curvature that the penalty outweighs, or as a FactorSum."
        )
    elif dual.proven and share < 0:
        dual = share = None
        warnings.append(
            "A model passed the dual side, which is therefore left out. Check the payoff's lipschitz and curvature."
        )
    elif not dual.proven:
        notes.append(
            "The dual side is an estimate: a grid can miss a narrow peak. A stated Lipschitz constant proves it."
        )
    elif share == 0 and margin == 0:  # Nothing is small beside a margin of zero, not even rounding.
        dual = dual._replace(margin=0.0)
    point = _point(task, solution, dual, share)
    converged = point.certified or (share is not None and share <= SHARE_OF_MARGIN and solution.closed)
    if converged or dual is None:
        warnings += _sampling_warnings(task, solution)
    elif not solution.closed:
        notes.append(f"The search for the multipliers did not finish ({task.name}).")
    elif not dual.sharp:
        notes.append(
            "The dual side is loose: it ignores a constraint, or knows the payoff only by its Lipschitz constant or "
            "curvature. The attained side may be much closer to the truth."
        )
    elif not solution.notes:
        notes.append(
            f"The bracket leaves {share:.0%} of the margin open ({task.name}). Another solver or more steps may "
            "narrow it."
        )
    status = "converged" if converged else "not_converged"
    return Result(problem=problem.family, status=status, points=(point,), notes=tuple(notes), warnings=tuple(warnings))


def _point(task: Task, solution: Solution, dual: Dual | None, share: float | None) -> Point:
    """With the multipliers in place of the penalty and the constraints, the margin is to first order the mean of the
    net gains, which gives its error. `stderr` covers both sides: a poor model may vary far less than the dual side."""
    scenarios = task.scenarios
    model = solution.model
    margin = task.margin(model)
    moment = float(scenarios.weights @ model.moment)
    error = math.hypot(scenarios.error(model.net_gains(solution.multipliers)), solution.noise or 0.0)
    sampled = scenarios.batch is not None or solution.noise is not None
    basis = "sampled" if sampled else "proven"
    value = scenarios.mean + task.sign * margin
    near, far = ("lower", "upper")[:: task.sign]
    ends: dict[str, Any] = {near: value, f"{near}_basis": basis}
    if dual is not None:
        ends["evidence"] = dual.evidence if dual.proven else None
        ends[far] = scenarios.mean + task.sign * max(dual.margin, margin)
        ends[f"{far}_basis"] = basis if dual.proven else "estimate"
    if sampled:
        ends["stderr"] = math.hypot(max(error, dual.error if dual else 0.0), scenarios.mean_error)
    extra = {
        "margin": task.sign * margin + 0.0,
        "margin_stderr": error if sampled else None,
        "expected_payoff": scenarios.mean + task.sign * float(scenarios.weights @ model.change),
        "penalty": float(task.penalty(moment)),
        "distance": moment ** (1 / task.order),
        "open_share": None if share is None else max(share, 0.0),
        "multiplier": float(solution.multipliers.cost) or None,
        **solution.extra,
    }
    return Point(at=task.at, side=task.side, reference=scenarios.mean, value=value, extra=extra, **ends)


def _sampling_warnings(task: Task, solution: Solution) -> list[str]:
    """A mean that rests on a few draws, or on none, has no reliable error."""
    scenarios = task.scenarios
    if scenarios.batch is None:
        return []
    gains = np.abs(solution.model.net_gains(solution.multipliers))
    values = task.values(scenarios.x)
    carried = [values - np.median(values)] if not scenarios.drawn else []
    if scenarios.weights @ gains > 0.01 * task.margin(solution.model):
        carried.append(gains)
    few = any(0 < scenarios.effective_count(terms) < FEWEST_MOVERS for terms in carried)
    if not few and np.ptp(values) > 0:
        return []
    return [
        f"The figure rests on fewer than {FEWEST_MOVERS} of the drawn scenarios ({task.name}), so it may miss a rare "
        "event, and its Monte Carlo error cannot be trusted. Draw more scenarios."
    ]


def _unit_warnings(problem: WassersteinProblem, task: Task) -> list[str]:
    """On prices in the thousands, the default weight allows next to no move, and the band looks reassuringly thin."""
    size = float(task.scenarios.weights @ np.abs(task.scenarios.x).mean(1))
    euclidean = getattr(problem, "norm", "euclidean") == "euclidean"
    if isinstance(task.penalty, Ball) or problem.weight != 1 or not euclidean or not size or 0.1 <= size <= 10:
        return []
    return [
        f"The penalty's weight of 1 suits prices near 1, and these are near {size:.2g}. Check that the model's "
        "distance is a plausible move, or give a radius in the scenarios' units."
    ]
