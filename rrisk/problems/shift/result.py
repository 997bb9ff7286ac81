"""From a solver's moves to the Result: add the dual side and the sensitivities, and catch a model that runs away."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from rrisk.core.result import Result
from rrisk.functions.checked import is_random
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.refine import ascend, polish
from rrisk.problems.shift.rivals import with_rivals
from rrisk.problems.shift.sensitivity import first_order_figures
from rrisk.problems.shift.task import ShiftTask
from rrisk.wasserstein.growth import rises_towards
from rrisk.wasserstein.result import build_result, staying
from rrisk.wasserstein.task import Model, Solution

SUSPECTS = 8


def answer(problem: Shift, tasks: Sequence[ShiftTask], solver: Callable[[ShiftTask], Solution]) -> Result:
    """`solver` sees only the tasks in which something may move."""
    narrowed = f"The value is the best found with field={problem.field}. The dual side holds for all shifts."
    notes = () if problem.field in ("free", "saved") else (narrowed,)

    def completed(task: ShiftTask) -> Solution | None:
        if task.is_still:
            solution = replace(staying(task), respond=None)
        else:
            solution = solver(task)
            if is_random(problem.checked_payoff(problem.reference.dimension)):  # Noise would pass for poles and slopes.
                return replace(solution, notes=notes)
            if _runs_away(task, solution.model):
                return None
        return replace(solution, extra=first_order_figures(task) | solution.extra, notes=(*notes, *solution.notes))

    details = {"field": problem.field, "moments": len(problem.moments)}
    added_columns = [] if problem.noise is None else ["noise_scale"]
    result = build_result(problem, tasks, completed, "Mean of {} under Wasserstein uncertainty", details, added_columns)
    return with_rivals(result, problem.rivals, tasks[0])


def _runs_away(task: ShiftTask, model: Model) -> bool:
    """Evidence from a solver's own model that the supremum is infinite, where the look along rays found none."""
    if task.margin(model) == math.inf:
        return True
    return not task.bounds and (_escapes(task, model) or _sits_on_a_pole(task, model))


def _escapes(task: ShiftTask, model: Model) -> bool:
    """Whether the moves are about as long as the search allows, and far longer ones would pay far more."""
    if not task.penalty.is_cost or (task.payoff.growth is not None and task.payoff.growth < task.order):
        return False
    margin = task.margin(model)
    if margin <= 0 or (task.scenarios.weights @ model.moment) ** (1 / task.order) < 1e-3 * task.longest:
        return False
    longer = task.model(task.scenarios.x, model.moves._replace(move=1e3 * model.moves.move))
    return task.margin(longer) > 100 * margin


def _sits_on_a_pole(task: ShiftTask, model: Model) -> bool:
    """Whether the payoff rises without limit next to where the highest scenarios end. A stated growth rules it out."""
    if task.payoff.growth is not None:
        return False
    rows, _, moves = model.moves.pick(np.isin(model.moves.row, np.argsort(model.change)[-SUSPECTS:]))
    x = task.scenarios.x[rows]
    if not task.penalty.is_cost:  # The search for the multiplier drops a model whose gain is out of all scale.
        moves = np.r_[moves, polish(task, x, task.first_multipliers)]
        x = np.r_[x, x]
    moves = ascend(task, x, moves, task.first_multipliers, first_step=1e-3)
    return rises_towards(lambda varied: task.signed(torch.tensor(x), varied), np.zeros_like(moves), moves)
