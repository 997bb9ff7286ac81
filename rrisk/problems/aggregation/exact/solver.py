"""The exact solver for aggregation: a closed form for the worst ES of the sum, and else the knapsack."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from rrisk.core.checks import sides
from rrisk.core.lazy import LazyTable
from rrisk.core.result import Result
from rrisk.functions.budgets import Budget, Radius
from rrisk.functions.checked import qualified
from rrisk.functions.costs import checked_cost
from rrisk.functions.losses import MaxAffine, Sum
from rrisk.functions.reinsurance import Programme
from rrisk.problems.aggregation.capital.reverse import Effort, ReverseStress, Search, curve, target_warning
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem, scenario_count
from rrisk.problems.aggregation.exact.curve import closed_form_curve
from rrisk.problems.aggregation.exact.cutting_planes import CuttingPlanes
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.result import Bracket, answer
from rrisk.problems.aggregation.sum_form import has_sum_form

_MOST_SCENARIOS_FOR_BEST_ES = 50_000


def obstacle(problem: Aggregation) -> str | None:
    dimension = problem.reference.dimension
    cost = checked_cost(problem.cost, dimension)
    if not has_sum_form(problem.loss, dimension):
        return "the loss is not known to be a monotone function of a sum"
    if not cost.separable or cost.exponent != 1:
        return "the proofs are for a weighted L1 cost"
    if any(len(block) > 1 for block in problem.blocks):
        return "the proofs are for single risks, not blocks"
    return None


def drawback(problem: Aggregation) -> str | None:
    """In a best case every scenario counts. With many, the knapsack ends no closer than learning does."""
    best_es = problem.measure == "es" and problem.side != "worst" and type(problem.loss) is Sum
    if best_es and scenario_count(problem) > _MOST_SCENARIOS_FOR_BEST_ES:
        return f"it finds a best-case ES sooner on more than {_MOST_SCENARIOS_FOR_BEST_ES:,} scenarios"
    return None


def solve(problem: Aggregation, seed: int) -> Result:
    discrete = DiscreteProblem.of(problem, seed)
    budgets: Sequence[Budget] = problem.budgets
    warnings = []
    if problem.target is None:
        brackets = _brackets(discrete, problem.side, budgets)
    else:
        effort = Effort(1e-10, 60) if _has_closed_form(discrete, "worst") else Effort(0.004, 12)
        stress = ReverseStress(discrete, lambda variant: exact_search(variant, "worst"), effort)
        brackets = [stress.bracket(target) for target in problem.target]
        budgets = [Radius(bracket.at["radius"]) for bracket in brackets]
        warnings = [warning for warning in map(target_warning, brackets) if warning]
    if isinstance(problem.loss, Programme):
        gross = _brackets(discrete.with_loss(Sum()), problem.side, budgets)
        brackets = [_beside(net, before) for net, before in zip(brackets, gross, strict=True)]
    tables = {"curve": LazyTable(partial(closed_form_curve, discrete))} if _has_closed_form(discrete, "worst") else {}
    result = answer(problem, discrete, brackets, status="converged", warnings=warnings, tables=tables)
    return qualified(result, discrete.loss)


def _has_closed_form(discrete: DiscreteProblem, side: str) -> bool:
    loss = discrete.loss
    plain = type(loss) is MaxAffine and bool((loss.slopes == 1).all() and (loss.intercepts == 0).all())
    single = discrete.univariate and discrete.cost.separable and discrete.cost.exponent == 1
    return plain and single and (discrete.measure, side) == ("es", "worst") and not discrete.cost.on_ranks


def exact_search(discrete: DiscreteProblem, side: str) -> Search:
    """For a monotone function of a sum, in a weighted L1 ball with no blocks."""
    if _has_closed_form(discrete, side):
        return CuttingPlanes(discrete)
    from rrisk.problems.aggregation.knapsack.searches import KnapsackSearch  # Numba and HiGHS are slow to load.

    return KnapsackSearch(discrete, side)


def _brackets(discrete: DiscreteProblem, which: str, budgets: Sequence[Budget]) -> list[Bracket]:
    brackets: list[Bracket] = []
    for side in sides(which):
        search = exact_search(discrete, side)
        if isinstance(search, CuttingPlanes):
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
