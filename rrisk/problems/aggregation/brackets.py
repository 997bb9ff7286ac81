"""From a solver's search to one bracket for each asked point: at a budget (`curve`), or at a target."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from rrisk.core.checks import Array
from rrisk.functions.budgets import Ball, Budget, TransportPenalty
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.models import Attained, Found, Plan, mixture
from rrisk.problems.reverse import BudgetTrial, ReverseSettings, WorstCaseCurve, falls_short


class BallSearch(Protocol):
    """One side's best model and bound under a penalty or in a ball, if possible with a gap of at most `widest`."""

    def __call__(self, penalty: TransportPenalty, widest: float = ...) -> Found: ...


class Shortcut(NamedTuple):
    """What a closed form knows without its model: the `influence` of any scenarios, and the `costs` by risk."""

    influence: Callable[[Array], Array]
    costs: Array


@dataclass(frozen=True, kw_only=True)
class Bracket:
    """One point. `attained` and `dual` are scores: negated for the best case, and net of any penalty.

    Up to a constant, the score moves with the sample like the mean of `influence`, which has one value a scenario.
    The model and the influence are made on request. A solver that knows the risks' `tail_means` without the model
    gives them.
    """

    at: Mapping[str, float]
    side: str
    attained: float
    dual: float | None
    dual_basis: str = "proven"
    stderr: float | None
    plan: Callable[[], Plan]
    influence: Callable[[], Array]
    extra: Mapping[str, float] = field(default_factory=dict)
    evidence: Mapping[str, Any] | None = None
    tail_means: Array | None = None
    shortcut: Shortcut | None = None

    def without_proof(self) -> "Bracket":
        nothing_ruled_out = {"radius_lower": 0.0} if "target" in self.at else {}
        return replace(self, dual=None, evidence=None, extra={**self.extra, **nothing_ruled_out})


def measured_bracket(discrete: DiscreteProblem, side: str, at: Mapping[str, float], found: Found) -> Bracket:
    """The bracket between an explicit model and a proven bound."""
    model = found.model
    influence = SIGNS[side] * discrete.reference_influence() if found.influence is None else found.influence
    extra = {"transport_cost": model.cost, "penalty": SIGNS[side] * model.risk - model.score}
    return Bracket(
        at=at,
        side=side,
        attained=model.score,
        dual=found.bound,
        stderr=discrete.stderr(influence),
        plan=lambda: model.plan,
        influence=lambda: influence,
        extra=extra if found.multiplier is None else extra | {"lambda": found.multiplier},
        evidence=found.evidence,
    )


def curve(discrete: DiscreteProblem, side: str, search: BallSearch, budgets: Sequence[Budget]) -> list[Bracket]:
    """The forward question, asked in rising order so that each search builds on the last."""
    rising = sorted(set(budgets), key=lambda budget: tuple(budget.at.values()))
    found = {budget: search(discrete.penalty(budget)) for budget in rising}
    return [measured_bracket(discrete, side, budget.at, found[budget]) for budget in budgets]


def target_brackets(
    discrete: DiscreteProblem,
    targets: Sequence[float],
    search_for: Callable[[DiscreteProblem], BallSearch],
    settings: ReverseSettings,
) -> list[Bracket]:
    """For each target, the worst case at the least radius found to reach it, or under any dependence if none does.

    `search_for` gives the worst case's search for the problem, or for an exceedance on the same scenarios.
    """
    search = search_for(discrete)
    own_curve = _worst_case_curve(discrete, search, settings)
    brackets = []
    for target in targets:
        if discrete.reference >= target - 1e-13 * abs(target):
            brackets.append(_target_bracket(discrete, target, search(Ball(1.0, 0.0)), 0.0, 0.0, None))
            continue
        if discrete.measure == "var":
            event = discrete.reaching(target)
            least = _worst_case_curve(event, search_for(event), settings).least_budget(discrete.tail, strictly=True)
        else:
            least = own_curve.least_budget(target)
        ball, model = Ball(1.0, discrete.largest_cost), None
        if least.mixture:
            plan = mixture(*((share, found.model.plan) for share, found in least.mixture))
            model = Attained.of(discrete, "worst", Ball(1.0, 2 * discrete.largest_cost), plan)
            ball = Ball(1.0, model.cost)
        found = search(ball) if discrete.measure == "var" else _best_known(own_curve, ball)
        found = replace(found, model=model or found.model)
        radius = found.model.cost if model or found.model.score >= target else math.inf
        is_unreachable = radius == math.inf and found.bound is not None and falls_short(found.bound, target)
        ruled_out = math.inf if is_unreachable else min(least.ruled_out, radius)
        brackets.append(_target_bracket(discrete, target, found, radius, ruled_out, least.proof))
    return brackets


def _worst_case_curve(
    discrete: DiscreteProblem, search: BallSearch, settings: ReverseSettings
) -> WorstCaseCurve[Found]:
    def trial(found: Found) -> BudgetTrial[Found]:
        line = () if found.line is None else (found.line.intercept, found.line.multiplier)
        return BudgetTrial(found, found.model.cost, found.model.score, *line)

    unmoved = trial(Found(Attained.unmoved(discrete, "worst"), None))
    return WorstCaseCurve(
        lambda radius, gap: trial(search(Ball(1.0, radius), gap)), unmoved, discrete.largest_cost, settings
    )


def _best_known(known: WorstCaseCurve[Found], ball: Ball) -> Found:
    model = known.highest().solution.model
    line = known.tightest(ball.radius).solution.line
    return Found(model, None) if line is None else Found.below(line, ball, model)


def _target_bracket(
    discrete: DiscreteProblem,
    target: float,
    found: Found,
    radius: float,
    ruled_out: float,
    proof: BudgetTrial[Found] | None,
) -> Bracket:
    bracket = measured_bracket(discrete, "worst", {"radius": radius, "target": target}, found)
    extra = {**bracket.extra, "radius_lower": ruled_out, "reached": math.isfinite(radius)}
    evidence = found.evidence
    if evidence is not None and proof is not None:
        evidence = {**evidence, "radius_lower": proof.solution.evidence}
    return replace(bracket, extra=extra, evidence=evidence)
