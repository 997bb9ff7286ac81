"""Run a solver over every side and penalty, and turn its models into a Result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import sides
from rrisk.core.result import Point, Result
from rrisk.functions.transport_penalties import Ball
from rrisk.problems.shift.certificate import Dual, Route, tightest
from rrisk.problems.shift.export import Export
from rrisk.problems.shift.first_order import first_order_figures
from rrisk.problems.shift.multipliers import needs_search, settle
from rrisk.problems.shift.preparation import frame_of, scenarios_of, task_of
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.task import Model, Prices, Responder, Task
from rrisk.problems.shift.unbounded import runs_away
from rrisk.wasserstein.margins import NO_DUAL, OPEN_SHARE, PASSED_DUAL, margin_point, unbounded_point
from rrisk.wasserstein.scenarios import Scenarios

NEGLIGIBLE = 0.01  # A margin below this share of its rough size is judged as if it were that large.
FEWEST_MOVERS = 30
TAIL_DRAWS = 50


@dataclass(frozen=True)
class Solution:
    """A solver's model with its prices. `respond` gives the moves of other scenarios, if it can."""

    model: Model
    prices: Prices
    closed: bool = True
    respond: Responder | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


class Case:
    """One point to be solved."""

    def __init__(self, side: str, at: dict[str, float], task: Task, scenarios: Scenarios) -> None:
        self.side, self.at, self.task, self.scenarios = side, at, task, scenarios
        self.name = " ".join([side, *(f"{key}={value:.12g}" for key, value in at.items())])
        self.route = Route(task, scenarios)


Solver = Callable[[Case], Solution]


def answer(problem: Shift, seed: int, solver: Solver) -> Result:
    scenarios = scenarios_of(problem, seed)
    frame, export = frame_of(problem, scenarios), Export(problem, scenarios)
    points: list[Point] = []
    notes, statuses = [*problem.reference.notes, *_tail_notes(problem, scenarios)], set()
    for side in sides(problem.side):
        for at, penalty in problem.penalties():
            task = task_of(problem, side, penalty, scenarios, frame)
            outcome = None if task is None else _solve(case := Case(side, at, task, scenarios), solver)
            if outcome is None:
                point, note = unbounded_point(at, side, scenarios.price)
                points.append(point)
                notes.append(note)
                statuses.add("unbounded")
                continue
            solution, dual = outcome
            if dual is not None and dual.proven and _open_share(case, solution, dual) < 0:
                dual = None
                notes.append(PASSED_DUAL)
            export.add(len(points), case.task, solution.model, solution.prices, solution.respond, solution.tables)
            points.append(_point(case, solution, dual))
            converged, said = _verdict(problem, case, solution, dual)
            statuses.add("converged" if converged else "not_converged")
            notes += said
    return Result(
        problem=problem.family,
        status=next(status for status in ("unbounded", "not_converged", "converged") if status in statuses),
        points=tuple(points),
        title=f"Mean of {_short(repr(problem.payoff))} under Wasserstein uncertainty",
        notes=tuple(dict.fromkeys([*notes, *export.notes])),
        details={
            "field": problem.field,
            "moments": len(problem.moments),
            "scenarios": len(scenarios.x),
            "drawn": bool(scenarios.batches),
        },
        tables=export.tables(),
    )


def _solve(case: Case, solver: Solver) -> tuple[Solution, Dual | None] | None:
    """The model and the dual side, or None if the supremum turns out to be infinite."""
    task, x = case.task, case.scenarios.x
    if task.penalty == Ball(task.order, 0.0):
        return Solution(task.model(x, np.zeros_like(x)), task.first_prices._replace(cost=0.0)), Dual(0.0, True, True)
    solution = solver(case)
    if runs_away(task, case.scenarios, solution.model):
        return None
    dual = case.route.dual(solution.prices)
    wide = dual is None or _open_share(case, solution, dual) > 0.01
    if wide and case.route.exists and needs_search(task) and solution.respond != case.route.respond:
        # The dual side holds at any prices, and those of a poor model may be poor.
        prices = settle(task, case.route.respond, case.scenarios, 1e-4).prices
        other = case.route.dual(prices)
        if other is not None and tightest([other] if dual is None else [dual, other]) is other:
            return replace(solution, prices=prices), other
    return solution, dual


def _open_share(case: Case, solution: Solution, dual: Dual) -> float:
    """The share of the dual's margin that the model misses; 0 if they differ by rounding only."""
    task, scenarios = case.task, case.scenarios
    gap = dual.margin - task.margin(solution.model, scenarios.weights)
    digits = 1e-8 + 1e-15 * float(np.abs(task.whitened(scenarios.pilot()[0])).max()) / task.length
    rounding = 1e-12 * abs(scenarios.price) + min(digits, 1e-4) * max(task.size, dual.margin)
    return 0.0 if abs(gap) <= rounding else gap / max(dual.margin, NEGLIGIBLE * task.size)


def _point(case: Case, solution: Solution, dual: Dual | None) -> Point:
    extra = {
        "open_share": None if dual is None else max(_open_share(case, solution, dual), 0.0),
        "multiplier": float(solution.prices.cost) or None,
        **first_order_figures(case.task, case.scenarios),
        **solution.extra,
    }
    return margin_point(
        case.at,
        case.side,
        case.scenarios,
        case.task.penalty,
        change=solution.model.change,
        moment=solution.model.moment,
        net_gains=solution.model.net_gains(solution.prices),
        dual=None if dual is None else dual.margin,
        proven=dual is not None and dual.proven,
        extra=extra,
        dual_error=0.0 if dual is None else dual.error,
    )


def _verdict(problem: Shift, case: Case, solution: Solution, dual: Dual | None) -> tuple[bool, list[str]]:
    """Whether the point converged, and what the reader must know about it."""
    where, notes, converged = case.name, [], solution.closed
    if not solution.closed:
        notes.append(f"The search for the multipliers did not finish ({where}). The sides hold, but may be far apart.")
    if dual is None:
        notes.append(NO_DUAL)
    elif not dual.proven:
        notes.append(
            "The dual side is an estimate: a grid can miss a narrow peak. A stated Lipschitz constant proves it."
        )
    if problem.field not in ("free", "saved"):
        notes.append(f"The value is the best found with field={problem.field}. The dual side holds for all shifts.")
    elif dual is not None and (share := _open_share(case, solution, dual)) > OPEN_SHARE:
        converged &= not dual.sharp
        notes.append(
            f"The bracket leaves {share:.0%} of the margin open ({where}). Another solver or more steps may narrow it."
            if dual.sharp
            else "The dual side is loose: it ignores a moment bound, or knows the payoff only by its Lipschitz "
            "constant. The attained side may be much closer to the truth."
        )
    few = case.scenarios.batches and solution.prices.cost and np.count_nonzero(solution.model.change) < FEWEST_MOVERS
    if few and converged:  # Else the model is to blame, not the sample.
        notes.append(
            f"Fewer than {FEWEST_MOVERS} of the drawn scenarios gain by moving ({where}), so the margin and its error "
            "may miss a rare event. Raise samples."
        )
    return converged, notes


def _tail_notes(problem: Shift, scenarios: Scenarios) -> list[str]:
    """Hill's estimate of the payoff's tail index. Below 2 there is no variance, and at 1 or below no mean."""
    values = problem.payoff.values(scenarios.x[:, : problem.reference.dimension]) if scenarios.batches else np.zeros(1)
    sizes = np.sort(np.abs(values - np.median(values)))[::-1]
    if np.count_nonzero(sizes) < 20 * TAIL_DRAWS or np.log(sizes[:TAIL_DRAWS] / sizes[TAIL_DRAWS]).mean() < 1 / 2:
        return []
    return [
        "The payoff has a very heavy tail under the reference. Its mean may be infinite, and the Monte Carlo error "
        "cannot be trusted. Cap the payoff."
    ]


def _short(text: str) -> str:
    return text if len(text) <= 60 else text.partition("(")[0]
