"""Aggregation by learned duals: one `DualTransport` for each side and radius, all on the same scenarios."""

import copy
from itertools import product

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.functions.budgets import Budget, Radius
from rrisk.problems.aggregation.learned import LearnedBrackets, discretised, may_move
from rrisk.problems.aggregation.module import DualTransport
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.settings import PRESETS, DualSettings
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]


def solve(problem: Aggregation, settings: DualSettings, session: Session) -> Result:
    discrete = discretised(problem, session.seed)
    budgets = [budget for budget in dict.fromkeys(problem.budgets) if may_move(discrete, budget)]
    fits = list(product(sides(problem.side), budgets))
    session.plan(len(fits))
    brackets = LearnedBrackets(problem, discrete, session.seed)
    for side, budget in fits:
        module = session.module(DualTransport, _narrowed(problem, side, budget), _discrete=discrete)
        session.fit(module)
        brackets.add(budget, module.dual, module.stage)
    return brackets.result(settings)


def _narrowed(problem: Aggregation, side: str, budget: Budget) -> Aggregation:
    single = copy.copy(problem)
    if isinstance(budget, Radius):
        single._set(side=side, radius=(budget.size,))
    else:
        single._set(side=side, penalty=(budget,))
    return single
