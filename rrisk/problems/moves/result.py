"""From a solver's models to the Result: each task's bracket, its remarks and its tables.

With the best multipliers in place of the penalty and the constraints, the figure is to first order the mean, over the
scenarios, of the payoff plus the net gain. That gives both its Monte Carlo error and the data's error.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, progress
from rrisk.core.result import SHARE_OF_MARGIN, Point, Result, Tables
from rrisk.functions.checked import audit, fresh_value, is_misled, is_random, qualified
from rrisk.functions.structure import StructuredLoss
from rrisk.problems.data_error import DataError, DataRows, with_data_errors
from rrisk.problems.moves.problem import WassersteinProblem
from rrisk.problems.moves.scenarios import chunks
from rrisk.problems.moves.sizes import AnyTask
from rrisk.problems.moves.task import Dual, Solution, Task


def result_of(problem: WassersteinProblem, tasks: Sequence[AnyTask], solver: Callable[[AnyTask], Solution]) -> Result:
    """`solver` gives a solution with its dual side. It sees only the open tasks, and none after the time limit."""
    results, errors = zip(*(_one_point(problem, task, solver) for task in tasks), strict=True)
    return with_data_errors(joined(problem, results), errors)


def joined(problem: WassersteinProblem, results: Sequence[Result]) -> Result:
    """The results of some of the problem's points, as one. A declaration that fails at one point spoils them all."""

    def rows(name: str) -> Iterator[pd.DataFrame]:
        earlier = 0
        seen = set()
        for result in results:
            for chunk in result.tables.chunks(name) if name in result.tables else ():
                if "point" in chunk:
                    yield chunk.assign(point=chunk["point"] + earlier)
                elif chunk.iloc[0, 0] not in seen:  # Points share such a table, and its first cell tells which it is.
                    seen.add(chunk.iloc[0, 0])
                    yield chunk
            earlier += len(result.points)

    statuses = {result.status for result in results}
    whole = replace(
        results[-1],
        status=next(status for status in ("unbounded", "not_converged", "converged") if status in statuses),
        points=tuple(point for result in results for point in result.points),
        notes=tuple(dict.fromkeys(note for result in results for note in result.notes)),
        warnings=tuple(warning for result in results for warning in result.warnings),
        tables=Tables({name: partial(rows, name) for result in results for name in result.tables}),
        models={name: model for result in results for name, model in result.models.items()},
    )
    whole = qualified(whole, *problem.checked_payoffs.values())
    return replace(whole, warnings=tuple(dict.fromkeys(whole.warnings)))


def staying(task: Task) -> Solution:
    """The reference itself, which is the solution of a task in which nothing can gain."""
    multipliers = task.first_multipliers._replace(cost=0.0)
    dual = Dual(0.0, evidence={"kind": "still"})
    return Solution(task.stay(task.scenarios.x), multipliers, lambda x, _: task.stay(x), dual=dual)


def open_share(task: Task, margin: float, dual: Dual) -> float:
    """The share of the dual's margin that the model misses: 0 if they differ by rounding, and below 0 if it passes."""
    digits = 1e-8 + 1e-15 * float(np.abs(task.whitened(task.scenarios.typical)).max()) / task.length
    rounding = 1e-14 * abs(task.scenarios.mean) + min(digits, 1e-4) * (abs(margin) or task.size)
    gap = dual.margin - margin
    return 0.0 if abs(gap) <= rounding else gap / max(dual.margin, margin, rounding)


def _one_point(
    problem: WassersteinProblem, task: AnyTask, solver: Callable[[AnyTask], Solution]
) -> tuple[Result, DataError | None]:
    started = time.perf_counter()
    payoff = problem.checked_payoff(min(task.dimension, problem.reference.dimension))
    solution = _solved(task, solver)
    if solution is not None and not is_random(payoff):  # Noise would pass for poles and slopes.
        solution = task.completed(solution)
    notes = list(problem.reference.notes)
    tables: dict[str, Any] = {}
    error = None
    if solution is None:
        result = _unbounded(problem, task)
    else:
        if isinstance(payoff, StructuredLoss):
            _revisit(task, solution)
        audit(payoff)
        if is_random(payoff):
            solution = _valued_afresh(task, solution)
        elif is_misled(payoff):
            solution = replace(solution, dual=None)
        exported = _exported_rows(problem, task)
        if exported < len(task.scenarios.x):
            notes.append(
                f"The exported model covers the first {exported:,} drawn scenarios, so its means carry more sampling "
                "error than the figures do. Pass the scenarios as the reference to export all."
            )
            # Nothing could be rechecked.
            solution = replace(solution, dual=solution.dual and solution.dual._replace(evidence=None))
        tables = _tables(problem, task, solution, exported)
        error = _data_error(task, solution)
        result = _bracketed(problem, task, solution)
    (point,) = result.points
    if problem.is_timed:
        seconds = point.extra.get("seconds", 0.0) + time.perf_counter() - started
        point = replace(point, extra={**point.extra, "seconds": seconds})
    name = type(problem.payoff).__name__ if type(problem.payoff).__repr__ is object.__repr__ else repr(problem.payoff)
    result = replace(
        result,
        title=problem.heading.format(name if len(name) <= 60 else name.partition("(")[0]),
        points=(point,),
        notes=(*notes, *result.notes),
        warnings=(*problem.warnings(task), *result.warnings),
        details={**problem.details, "scenarios": len(task.scenarios.x), "drawn": task.scenarios.drawn},
        tables=Tables({**tables, **task.tables}),
    )
    return result, error


def _solved(task: AnyTask, solver: Callable[[AnyTask], Solution]) -> Solution | None:
    """None if the supremum is infinite."""
    if task.unbounded:
        return None
    if task.is_still:
        return staying(task)
    if out_of_time():
        return replace(staying(task), respond=None, dual=None, closed=False)
    progress(f"Moving {len(task.scenarios.x):,} scenarios: {task.name}")
    return solver(task)


def _revisit(task: Task, solution: Solution) -> None:
    """Check a declaration at all of the model's points, of which each rank has seen only its share."""
    if task.structure.lipschitz is not None or task.structure.extremes is not None:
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
            f"The time limit left no dual side ({task.name})."
            if out_of_time()
            else "There is no dual side for this payoff. One that is not random gets it from a Lipschitz constant, "
            "from a curvature that the penalty outweighs, or as a FactorSum."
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
    return Result(
        problem=problem.family,
        status=status,
        points=(point,),
        notes=tuple(notes),
        warnings=tuple(warnings),
        models=solution.models,
    )


def _point(task: Task, solution: Solution, dual: Dual | None, share: float | None) -> Point:
    """`stderr` covers both sides: a poor model may vary far less than the dual side."""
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


def _sampling_warnings(task: Task, solution: Solution, fewest: int = 30) -> list[str]:
    """A mean that rests on a few draws, or on none, has no reliable error."""
    scenarios = task.scenarios
    if scenarios.batch is None:
        return []
    gains = np.abs(solution.model.net_gains(solution.multipliers))
    values = task.values(scenarios.x)
    carried = [values - np.median(values)] if not scenarios.drawn else []
    if scenarios.weights @ gains > 0.01 * task.margin(solution.model):
        carried.append(gains)
    few = any(0 < scenarios.effective_count(terms) < fewest for terms in carried)
    if not few and np.ptp(values) > 0:
        return []
    return [
        f"The figure rests on fewer than {fewest} of the drawn scenarios ({task.name}), so it may miss a rare "
        "event, and its Monte Carlo error cannot be trusted. Draw more scenarios."
    ]


def _data_error(task: Task, solution: Solution) -> DataError | None:
    """None for drawn scenarios."""
    scenarios = task.scenarios
    if scenarios.drawn or scenarios.batch is not None:
        return None
    payoffs = task.sign * task.values(scenarios.x)
    influence = payoffs + task.sign * solution.model.net_gains(solution.multipliers)
    rows = DataRows(payoffs, scenarios.weights, values=scenarios.x)
    savings = task.savings(solution)
    return rows.error(influence[rows.index], None if savings is None else task.sign * savings)


def _exported_rows(problem: WassersteinProblem, task: Task, most_numbers: int = 2_000_000) -> int:
    """Atoms are exported whole. A drawn reference can be drawn again, so all points share `most_numbers`."""
    rows = len(task.scenarios.x)
    numbers_per_row = problem.point_count * task.usual_points * (task.dimension + 3)
    while task.scenarios.drawn and rows > 256 and rows * numbers_per_row > most_numbers:
        rows //= 2
    return rows


def _tables(problem: WassersteinProblem, task: Task, solution: Solution, exported: int) -> dict[str, Any]:
    """The extreme model, its starting scenarios, the C-transform and the field. Large ones are made when read."""
    names = problem.columns
    given = min(len(names), problem.reference.dimension)  # Further coordinates start at zero.
    starts = task.scenarios.pilot(exported) if task.scenarios.drawn else task.scenarios
    source = task.scenarios.source[:exported]
    moves = solution.model.moves.pick(solution.model.moves.row < exported)

    def frame(x: Array, width: int, **first: object) -> pd.DataFrame:
        values = pd.DataFrame(x, columns=names[: x.shape[1]]).reindex(columns=names[:width])
        return pd.concat([pd.DataFrame(first, index=values.index), values], axis=1)

    def moved() -> Iterator[pd.DataFrame]:
        for part in chunks(len(moves.row), len(names) + 3):
            row, chance, move = moves.pick(part)
            ends = task.ends(starts.x[row], move)
            yield frame(ends, len(names), point=0, source_row=source[row], weight=starts.weights[row] * chance)

    def unmoved() -> Iterator[pd.DataFrame]:
        reference: Any = problem.reference
        x = starts.x if starts.drawn else reference.values[source, :given]  # Each number of assets shares the atoms.
        yield frame(x, given, source_row=source, weight=starts.weights)

    tables: dict[str, Any] = {"scenarios": moved, "reference": unmoved}
    tables |= {name: table.assign(point=0)[["point", *table.columns]] for name, table in solution.tables.items()}
    if solution.respond is None or not task.plotted:
        return tables
    x = _plotted_points(task.scenarios.typical[:, :given], task.nonnegative)
    x = np.pad(x, ((0, 0), (0, task.dimension - x.shape[1])))
    x = x[np.isfinite(task.values(x))]
    there = solution.respond(x, solution.multipliers)
    payoff = task.sign * task.values(x)
    transform = payoff + task.sign * there.net_gains(solution.multipliers)
    tables["transform"] = frame(x, given, point=0, payoff=payoff, transform=transform)
    if task.degree == 1:  # A martingale's mean move is zero.
        tables["field"] = frame(task.ends(x, there.mean_moves()) - x, len(names), point=0)
    return tables


def _plotted_points(x: Array, nonnegative: bool) -> Array:
    """A grid over the bulk of the scenarios in one or two dimensions; in more, some of the scenarios."""
    if x.shape[1] > 2:
        return x[:: -(-len(x) // 256)]
    low, high = np.quantile(x, [0.001, 0.999], axis=0)
    room = np.where(low == high, np.abs(low) / 2 + (low == 0), (high - low) / 2 if len(x) < 100 else 0.0)
    axes = np.linspace((low - room).clip(0 if nonnegative else None), high + room, 301 if x.shape[1] == 1 else 41).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, x.shape[1])
