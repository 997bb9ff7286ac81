"""Learned shifts, for any differentiable payoff in any dimension, and the narrower families of the papers."""

from __future__ import annotations

from dataclasses import replace

from rrisk.checks import sides
from rrisk.errors import InputError
from rrisk.exact.shift.answer import answer
from rrisk.neural.session import Session
from rrisk.neural.shift.settings import PRESETS, ShiftSettings
from rrisk.neural.shift.solver import Solver
from rrisk.problems.shift import Shift
from rrisk.result import Result

__all__ = ["PRESETS", "solve"]


def solve(problem: Shift, settings: ShiftSettings, session: Session) -> Result:
    if problem.moments and not settings.polish:
        raise InputError("Only polishing keeps to moments, and no recipe is published for them. Use solver=neural.")
    session.plan(len(problem.penalties()) * len(sides(problem.side)))
    solver = Solver(problem, settings, session)
    result = answer(problem, session.seed, solver)
    return replace(result, models=solver.models)
