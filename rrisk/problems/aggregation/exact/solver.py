"""The exact solver for aggregation: a closed form for the worst ES of the sum, and else column generation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from rrisk.core.checks import sides
from rrisk.core.result import Result
from rrisk.core.result_tables import LazyTable
from rrisk.functions.budgets import Budget, Radius
from rrisk.functions.checked import qualified
from rrisk.functions.costs import checked_cost
from rrisk.functions.losses import Sum
from rrisk.functions.reinsurance import Programme
from rrisk.functions.structure import structure_of
from rrisk.problems.aggregation.brackets import BallSearch, Bracket, curve, target_brackets
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem, scenario_count
from rrisk.problems.aggregation.exact.closed_form import ClosedForm
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.result import answer
from rrisk.problems.reverse import ReverseSettings


def obstacle(problem: Aggregation) -> str | None:
    dimension = problem.reference.dimension
    cost = checked_cost(problem.cost, dimension)
    if structure_of(problem.loss, dimension).sum_form is None:
        return "the loss is not known to be a monotone function of a sum"
    if not cost.separable or cost.exponent != 1:
        return "the proofs are for a weighted L1 cost"
    if any(len(block) > 1 for block in problem.blocks):
        return "the proofs are for single risks, not blocks"
    return None


def drawback(problem: Aggregation) -> str | None:
    """In a best case every scenario counts. With many, the knapsack ends no closer than learning does."""
    is_sum = structure_of(problem.loss, problem.reference.dimension).is_sum
    if is_sum and problem.measure == "es" and problem.side != "worst" and scenario_count(problem) > 50_000:
        return "it finds a best-case ES sooner on more than 50,000 scenarios"
    return None


def solve(problem: Aggregation, seed: int) -> Result:
    discrete = DiscreteProblem.of(problem, seed)
    has_closed_form = _has_closed_form(discrete, "worst")
    budgets: Sequence[Budget] = problem.budgets
    if problem.target is None:
        brackets = _brackets(discrete, problem.side, budgets)
    else:
        settings = ReverseSettings(1e-10, 60) if has_closed_form else ReverseSettings(0.004, 12)
        brackets = target_brackets(discrete, problem.target, lambda asked: exact_search(asked, "worst"), settings)
        budgets = [Radius(bracket.at["radius"]) for bracket in brackets]
    if isinstance(problem.loss, Programme):
        gross = _brackets(discrete.with_loss(Sum()), problem.side, budgets)
        brackets = [_beside(net, before) for net, before in zip(brackets, gross, strict=True)]
    tables = {"curve": LazyTable(partial(_whole_curve, discrete))} if has_closed_form else {}
    return qualified(answer(problem, discrete, brackets, status="converged", tables=tables), discrete.loss)


def exact_search(discrete: DiscreteProblem, side: str) -> BallSearch:
    """For a monotone function of a sum, in a weighted L1 ball with no blocks."""
    if _has_closed_form(discrete, side):
        return ClosedForm(discrete)
    from rrisk.problems.aggregation.exact.search import knapsack_search  # Numba and HiGHS are slow to load.

    return knapsack_search(discrete, side)


def _has_closed_form(discrete: DiscreteProblem, side: str) -> bool:
    is_plain = discrete.structure.is_sum and discrete.is_l1 and not discrete.cost.on_ranks
    return is_plain and (discrete.measure, side) == ("es", "worst")


def _whole_curve(discrete: DiscreteProblem) -> pd.DataFrame:
    return ClosedForm(discrete).curve()


def _brackets(discrete: DiscreteProblem, which: str, budgets: Sequence[Budget]) -> list[Bracket]:
    brackets: list[Bracket] = []
    for side in sides(which):
        search = exact_search(discrete, side)
        if isinstance(search, ClosedForm):
            brackets += map(search.bracket, budgets)
        else:
            brackets += curve(discrete, side, search, budgets)
    return brackets


def _beside(net: Bracket, gross: Bracket) -> Bracket:
    """With the bracket for the same question before reinsurance."""
    sign = SIGNS[net.side]
    attained, dual = ("gross_lower", "gross_upper")[::sign]
    ends = {attained: sign * gross.attained}
    if gross.dual is not None:
        ends[dual] = sign * max(gross.dual, gross.attained)
    evidence = None if net.evidence is None else {**net.evidence, "gross": gross.evidence}
    return replace(net, extra={**net.extra, **ends}, evidence=evidence)
