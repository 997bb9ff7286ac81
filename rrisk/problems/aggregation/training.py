"""Aggregation by learned duals: one `DualTransport` for each side and radius, all on the same scenarios."""

import copy
from itertools import product

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.functions.budgets import Budget, Radius
from rrisk.functions.checked import qualified
from rrisk.problems.aggregation.capital.learned import QUANTILE_FITS, LearnedSearch
from rrisk.problems.aggregation.capital.reverse import Effort, ReverseStress, curve, target_warning
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.learned import LearnedBrackets, discretised, may_move
from rrisk.problems.aggregation.module import DualTransport
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.result import answer
from rrisk.problems.aggregation.settings import PRESETS, DualSettings
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]

_TARGET_EFFORT = Effort(precision=0.02, searches=5)


def solve(problem: Aggregation, settings: DualSettings, session: Session) -> Result:
    discrete = discretised(problem, session.seed)
    if problem.measure == "var" or problem.target is not None:
        return _by_several_fits(problem, discrete.asked or discrete, session)
    budgets = [budget for budget in dict.fromkeys(problem.budgets) if may_move(discrete, budget)]
    fits = list(product(sides(problem.side), budgets))
    session.plan(len(fits))
    brackets = LearnedBrackets(problem, discrete, session.seed)
    for side, budget in fits:
        module = session.module(DualTransport, _narrowed(problem, side, budget), _discrete=discrete)
        session.fit(module)
        brackets.add(budget, module.dual, module.stage)
    return brackets.result(settings)


def _by_several_fits(problem: Aggregation, discrete: DiscreteProblem, session: Session) -> Result:
    """VaR or a target, where each fit decides what the next is for."""
    fitted: list[LearnedBrackets] = []

    def fit(single: Aggregation, brackets: LearnedBrackets) -> None:
        module = session.module(DualTransport, single, _discrete=brackets.discrete)
        session.fit(module)
        brackets.add(single.budgets[0], module.dual, module.stage)

    def search(variant: DiscreteProblem, side: str = "worst") -> LearnedSearch:
        return LearnedSearch(problem, variant, side, session.seed, fit, fitted)

    each = QUANTILE_FITS * (problem.measure == "var") + _TARGET_EFFORT.searches * (problem.target is not None)
    session.plan(each * len(problem.target or set(problem.budgets)) * len(sides(problem.side)))
    warnings = []
    if problem.target is None:
        searches = {side: search(discrete, side) for side in sides(problem.side)}
        brackets = [each for side in searches for each in curve(discrete, side, searches[side], problem.budgets)]
    else:
        brackets = list(map(ReverseStress(discrete, search, _TARGET_EFFORT).bracket, problem.target))
        warnings = [warning for warning in map(target_warning, brackets) if warning]
    warnings += [warning for each in fitted for warning in each.warnings]
    models = {found.stage: found.model for each in fitted for found in each.fits.values()}
    result = answer(problem, discrete, brackets, status="converged", warnings=warnings, models=models)
    return qualified(result, discrete.loss)


def _narrowed(problem: Aggregation, side: str, budget: Budget) -> Aggregation:
    single = copy.copy(problem)
    if isinstance(budget, Radius):
        single._set(side=side, radius=(budget.size,))
    else:
        single._set(side=side, penalty=(budget,))
    return single
