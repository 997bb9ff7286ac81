"""Learned shifts, for any differentiable payoff in any dimension, and the narrower families of the papers."""

from __future__ import annotations

from dataclasses import replace

from rrisk.core.checks import sides
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.problems.shift.fitting import Solver
from rrisk.problems.shift.problem import Shift
from rrisk.problems.shift.result import answer
from rrisk.problems.shift.settings import PRESETS, ShiftSettings
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: Shift, settings: ShiftSettings, session: Session) -> Result:
    if problem.moments and not settings.polish:
        raise InputError("Only polishing keeps to moments, and no recipe is published for them. Use solver=neural.")
    session.plan(len(problem.penalties()) * len(sides(problem.side)))
    solver = Solver(problem, settings, session)
    result = answer(problem, session.seed, solver)
    return replace(result, models=solver.models)
