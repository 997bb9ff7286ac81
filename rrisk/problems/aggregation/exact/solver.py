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
    discrete = DiscreteProblem.of(problem, seed)
    formula = ClosedForm(discrete)
    frontier = Frontier(formula.respond(math.inf))
    brackets = [_bracket(formula, frontier, budget) for budget in problem.budgets]
    size = float(discrete.deviations.sum())
    closed = all(f.dual is not None and f.dual - f.attained <= 1e-9 * (abs(f.dual) + size) for f in brackets)
    return answer(problem, discrete, brackets, status="converged" if closed else "not_converged")


def _bracket(formula: ClosedForm, frontier: Frontier, asked: Budget) -> Bracket:
    """Cutting planes: ask for the best model at the multiplier that supports the present mix, until none is better."""
    discrete = formula.discrete
    penalty = discrete.penalty(asked)
    dual = math.inf
    for _ in range(_MOST_CUTS):
        mix = frontier.best(penalty)
        multiplier = math.inf if asked == Radius(0.0) else mix.multiplier
        response = formula.respond(multiplier)
        dual = (
            response.score
            if math.isinf(multiplier)
            else Line(multiplier, response.score - multiplier * response.cost).bound(penalty)
        )
        if dual - mix.score(penalty) <= 1e-14 * abs(dual) or not frontier.add(response):
            break
    return Bracket(
        at=asked.at,
        side="worst",
        attained=mix.score(penalty),
        dual=dual,
        dual_basis="proven",
        stderr=discrete.stderr(formula.influence(response.model)) if discrete.sampled else None,
        plan=partial(_plan, formula, mix),
        tail_means=(1 - mix.share) * mix.left.model.means + mix.share * mix.right.model.means,
        extra={
            "transport_cost": mix.cost,
            "penalty": penalty(mix.cost),
            "lambda": response.model.kappa / (2 * formula.mass),
        },
    )


def _plan(formula: ClosedForm, mix: Mix) -> Plan:
    shares = ((1 - mix.share, mix.left), (mix.share, mix.right))
    return mixture(*((share, formula.plan(vertex.model)) for share, vertex in shares if share > 0))
