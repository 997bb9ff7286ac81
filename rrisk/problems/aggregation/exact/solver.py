"""The exact solver for aggregation. The other modules here hold the certificates that the learned solvers use too."""

import math
from functools import partial

from rrisk.core.result import Result
from rrisk.functions.budgets import Budget, Radius
from rrisk.functions.losses import Sum
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.exact.closed_form import ClosedForm
from rrisk.problems.aggregation.frontier import Frontier, Line, Mix
from rrisk.problems.aggregation.plans import Plan, mixture
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.result import Bracket, answer

_MOST_CUTS = 200


def obstacle(problem: Aggregation) -> str | None:
    cost = problem.cost
    if problem.measure != "es" or not isinstance(problem.loss, Sum):
        return "the closed form is for ES of the sum"
    if not cost.separable or cost.on_ranks or cost.exponent != 1:
        return "the closed form is for the weighted L1 cost"
    if any(len(block) > 1 for block in problem.blocks):
        return "the closed form is for single risks, not blocks"
    return None if problem.side == "worst" else "the best case has no closed form"


def solve(problem: Aggregation, seed: int) -> Result:
    case = DiscreteProblem.of(problem, seed)
    formula = ClosedForm(case)
    frontier = Frontier(formula.respond(math.inf))
    brackets = [_bracket(formula, frontier, budget) for budget in problem.budgets]
    size = float(case.deviations.sum())
    closed = all(f.dual is not None and f.dual - f.attained <= 1e-9 * (abs(f.dual) + size) for f in brackets)
    return answer(problem, case, brackets, status="converged" if closed else "not_converged")


def _bracket(formula: ClosedForm, frontier: Frontier, asked: Budget) -> Bracket:
    """Cutting planes: ask for the best model at the price that supports the present mix, until none is better."""
    case = formula.case
    budget, dual = case.finite(asked), math.inf
    for _ in range(_MOST_CUTS):
        mix = frontier.best(budget)
        price = math.inf if budget == Radius(0.0) else mix.price
        response = formula.respond(price)
        dual = (
            response.score if math.isinf(price) else Line(price, response.score - price * response.cost).bound(budget)
        )
        if dual - mix.score(budget) <= 1e-14 * abs(dual) or not frontier.add(response):
            break
    return Bracket(
        at=asked.at,
        side="worst",
        attained=mix.score(budget),
        dual=dual,
        dual_basis="proven",
        stderr=case.stderr(formula.influence(response.model)) if case.sampled else None,
        plan=partial(_plan, formula, mix),
        tail_means=(1 - mix.share) * mix.left.model.means + mix.share * mix.right.model.means,
        extra={
            "transport_cost": mix.cost,
            "penalty": budget.charge(mix.cost),
            "lambda": response.model.kappa / (2 * formula.mass),
        },
    )


def _plan(formula: ClosedForm, mix: Mix) -> Plan:
    shares = ((1 - mix.share, mix.left), (mix.share, mix.right))
    return mixture(*((share, formula.plan(vertex.model)) for share, vertex in shares if share > 0))
