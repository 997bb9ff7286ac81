"""Learned shifts: one `MongeShift` for each point, but for the families of shifts that need no training."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.problems.moves.module import solve_by_fits
from rrisk.problems.moves.repair import Polishing, unpolished
from rrisk.problems.moves.result import result_of
from rrisk.problems.moves.task import Moves, Solution
from rrisk.problems.shift.certificate import ShiftTransform
from rrisk.problems.shift.module import PRESETS, MongeShift, ShiftSettings
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.repair import field_solution, polisher, published_moves
from rrisk.problems.shift.task import ShiftTask, best_scale, steepest_ascent
from rrisk.training.networks import rebuild
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: Shift, settings: ShiftSettings, session: Session) -> Result:
    if problem.moments and not settings.polish:
        raise InputError("Only polishing keeps to moments, and no recipe is published for them. Use solver=neural.")
    tasks = problem.tasks(session.seed)
    network = session.runtime.parts.get("network")
    few = not tasks[0].scenarios.drawn and len(tasks[0].scenarios.x) <= settings.direct_atoms and network is None
    if problem.field in ("calls", "digitals") or (problem.field == "free" and not (few or problem.moments)):
        return solve_by_fits(problem, tasks, MongeShift, session, fit_of=id)
    polishing = Polishing(polisher) if settings.polish else None

    def attained(task: ShiftTask) -> Solution:
        if problem.saved is not None:
            field: Any = rebuild(_nearest(problem.saved.values(), task), network)
            field.spec = {**field.spec, "at": task.at}
            return field_solution(task, field, polishing)
        if problem.field == "gradient":
            moves = steepest_ascent(task)[1]
            moves = moves * best_scale(task, moves)
        elif polishing is not None:
            return polishing.solution(task)
        else:
            moves = published_moves(task)
        return unpolished(task, task.model(task.scenarios.x, Moves.of(moves)))

    return result_of(problem, tasks, lambda task: ShiftTransform(task).with_dual(attained(task)))


def _nearest(models: Iterable[SavedModel], task: ShiftTask) -> SavedModel:
    """The saved field of this side whose setting is nearest."""

    def distance(saved: SavedModel) -> float:
        return sum(abs(saved.spec["at"].get(key, math.inf) - value) for key, value in task.at.items())

    return min((saved for saved in models if saved.spec["side"] == task.side), key=distance)
