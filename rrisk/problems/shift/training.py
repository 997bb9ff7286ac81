"""Learned shifts: one `MongeShift` for each point, but for the families of shifts that need no training."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.problems.shift.certificate import Route
from rrisk.problems.shift.learned import TOLERANCE, field_solution
from rrisk.problems.shift.module import MongeShift
from rrisk.problems.shift.preparation import tasks_of
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.refine import polisher, published_moves
from rrisk.problems.shift.result import answer
from rrisk.problems.shift.sensitivity import best_scale, steepest_ascent
from rrisk.problems.shift.settings import PRESETS, ShiftSettings
from rrisk.problems.shift.task import ShiftTask
from rrisk.search.planning import Search
from rrisk.training.networks import rebuild
from rrisk.training.session import Session
from rrisk.wasserstein.multipliers import optimise, unpolished
from rrisk.wasserstein.searching import negligible_share
from rrisk.wasserstein.task import Moves, Solution

__all__ = ["PRESETS", "solve"]


def solve(problem: Shift, settings: ShiftSettings, session: Session) -> Result:
    if problem.moments and not settings.polish:
        raise InputError("Only polishing keeps to moments, and no recipe is published for them. Use solver=neural.")
    tasks = tasks_of(problem, session.seed)
    session.plan(len(tasks))
    network = session.runtime.parts.get("network")
    few = not tasks[0].scenarios.drawn and len(tasks[0].scenarios.x) <= settings.direct_atoms and network is None
    models: dict[str, SavedModel] = {}

    def solver(task: ShiftTask) -> Solution:
        if problem.field == "gradient":
            moves = steepest_ascent(task)[1]
            solution = unpolished(task, task.model(task.scenarios.x, Moves.of(moves * best_scale(task, moves))))
        elif problem.saved is not None:
            saved: Any = rebuild(_nearest(problem.saved.values(), task), network)
            saved.spec = {**saved.spec, "at": task.at}
            rescaled = problem.field == "rescaled"
            search = Search(negligible_share(task)) if settings.polish and not rescaled else None
            solution, field = field_solution(task, saved, search, rescaled=rescaled)
            models[task.name] = field.saved()
        elif problem.field != "free" or not (few or problem.moments):
            module = session.module(MongeShift, problem, _task=task)
            session.fit(module)
            return module.solution(models)
        elif settings.polish:
            solution = optimise(task, polisher(task), TOLERANCE)
        else:
            solution = unpolished(task, task.model(task.scenarios.x, Moves.of(published_moves(task))))
        return Route(task).with_dual(solution)

    return replace(answer(problem, tasks, solver), models=models)


def _nearest(models: Iterable[SavedModel], task: ShiftTask) -> SavedModel:
    """The saved field of this side whose setting is nearest."""

    def distance(saved: SavedModel) -> float:
        return sum(abs(saved.spec["at"].get(key, math.inf) - value) for key, value in task.at.items())

    return min((saved for saved in models if saved.spec["side"] == task.side), key=distance)
