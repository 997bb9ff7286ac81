"""From a trained dual to a bracket, in named steps.

1. Read off the potentials, the multiplier and the learned law.
2. Prove: the potentials give dual lines (`certificate`).
3. Repair: the learned law becomes an admissible model (`repair`). This is what the network attains by itself.
4. Aids raise that model: `polish`, and column generation for a loss with no gradient to follow (`black_box`).

A model or a line that was found for one budget holds at every budget. So a `Pool` of fits answers each point from all
of them, and a curve is monotone. Where nothing is proven, the dual side is the fit's own estimate, and is labelled so.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.result import Result, SavedModel
from rrisk.core.result_tables import risk_columns
from rrisk.functions.budgets import Budget, Radius
from rrisk.functions.checked import CheckedLoss, audit, fresh_value, is_misled, is_random, qualified
from rrisk.optimise.multiplier import Vertex
from rrisk.problems.aggregation.black_box.generation import BlackBoxGeneration, generation_applies
from rrisk.problems.aggregation.black_box.pricing import BlackBoxPayment
from rrisk.problems.aggregation.brackets import BallSearch, Bracket, measured_bracket
from rrisk.problems.aggregation.certificate import proven_lines
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.duals import AggregationDual
from rrisk.problems.aggregation.exact.closed_form import best_es_lines
from rrisk.problems.aggregation.exact.solver import exact_search
from rrisk.problems.aggregation.integrand import Estimate
from rrisk.problems.aggregation.models import Attained, Found
from rrisk.problems.aggregation.polish import polished
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.repair import Arrangement, best_model, measured, mixed_score
from rrisk.problems.aggregation.result import answer
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.problems.measures import DualLine
from rrisk.training.ranks import work_device


@dataclass
class Findings:
    """What one fit found.

    Attributes:
        guess: The dual as the fit's own searches see it, and `estimate` what it came from. Neither is a proof.
        draws: Some scenarios of the learned law, before repair.
        duals: The potentials (scenarios, risks) and multipliers behind the proven `lines`. They bound a VaR too.
    """

    stage: str
    network: SavedModel
    guess: DualLine
    estimate: Estimate | None
    figures: dict[str, float]
    draws: pd.DataFrame
    models: list[Vertex] = field(default_factory=list)
    lines: list[DualLine] = field(default_factory=list)
    duals: list[tuple[Array, float]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Result):
    """The result of one module, with the `findings` that `solve` pools over several. They are not stored."""

    findings: Findings | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"findings": None}


def may_move(discrete: DiscreteProblem, budget: Budget) -> bool:
    return budget != Radius(0.0) and discrete.largest_cost > 0


def findings_of(dual: AggregationDual, stage: str, seed: int, drawn: int = 2000) -> Findings:
    discrete, side, penalty = dual.discrete, dual.side, dual.penalty
    law = dual.to(work_device()).law(discrete)
    dual.cpu()
    figures = law.diagnostics(discrete) | {"lambda": law.line.multiplier}
    figures["learned_cost"] = figures.pop("transport_cost")
    if dual.settings.method == "penalised":
        figures["penalised_value"] = SIGNS[side] * law.line.bound(penalty)
    rows = np.random.default_rng(seed).choice(len(discrete), drawn, p=discrete.weights)
    draws = pd.DataFrame({"source_row": discrete.rows[rows]} | risk_columns(discrete.names, law.targets[rows]))
    found = Findings(stage, dual.potentials.saved(), law.line, law.estimate, figures, draws)

    if (discrete.measure, side) == ("es", "best"):
        found.lines += best_es_lines(discrete)
    elif (search := search_without_blocks(discrete.asked or discrete, side)) is not None:
        found.lines += filter(None, [search(penalty).line])
    else:
        _prove(found, dual, dual.potentials.by_risk(discrete), law.line.multiplier)

    repaired = Arrangement(discrete).repaired(law.targets)
    found.models.append(measured(discrete, side, repaired.plan(repaired.queues)))
    figures["repaired_value"] = SIGNS[side] * mixed_score(discrete, side, found.models, penalty)

    _apply_aids(found, dual, repaired, seed)
    return found


def search_without_blocks(discrete: DiscreteProblem, side: str) -> BallSearch | None:
    """For a problem with blocks, the exact search of the one without them, if it has one. Its bounds hold for both."""
    relaxed = discrete.without_blocks()
    return exact_search(relaxed, side) if relaxed.has_knapsack and not discrete.univariate else None


def _prove(found: Findings, dual: AggregationDual, potentials: Array, multiplier: float) -> None:
    discrete = dual.discrete if dual.discrete.univariate else dual.discrete.without_blocks()
    found.lines += proven_lines(discrete, dual.side, potentials, multiplier, dual.penalty)
    if discrete.asked is not None:
        found.duals.append((potentials, multiplier))


def _apply_aids(found: Findings, dual: AggregationDual, repaired: Arrangement, seed: int) -> None:
    """Generate columns at once if few scenarios pay. Else polish, and generate only if that leaves something open."""
    discrete, side, penalty = dual.discrete, dual.side, dual.penalty
    ceiling = math.inf if is_misled(discrete.loss) else min((x.bound(penalty) for x in found.lines), default=math.inf)
    payments = BlackBoxPayment(discrete, side) if generation_applies(discrete, side) else None
    generated = BlackBoxGeneration(payments, side, penalty, seed).run() if payments and payments.is_rare else None
    to_beat = -math.inf
    if generated is None:
        found.models += polished(repaired, side, found.guess.multiplier, penalty, ceiling, seed)
        score = mixed_score(discrete, side, found.models, penalty)
        little = 0.01 * (score - SIGNS[side] * discrete.reference)
        to_beat = score + little
        if payments and payments.have_members and not payments.is_rare and abs(ceiling - score) > little:
            generated = BlackBoxGeneration(payments, side, penalty, seed).run()
    if generated is None:
        return
    plans, estimate = generated
    found.models += [measured(discrete, side, plan) for plan in plans]
    _prove(found, dual, estimate.potentials, estimate.multiplier)
    if mixed_score(discrete, side, found.models, penalty) > to_beat:
        found.guess, found.estimate, found.figures["lambda"] = estimate.line(), estimate, estimate.multiplier


class Pool:
    """One side's fits of one question, by their budgets."""

    def __init__(self, discrete: DiscreteProblem, side: str) -> None:
        self.discrete = discrete
        self.side = side
        self.fits: dict[Budget, Findings] = {}

    def found(self, budget: Budget, earlier: Attained | None = None) -> Found:
        """The best model and the best proof at a budget that was fitted. `earlier` is a model that may serve too."""
        discrete = self.discrete
        penalty = discrete.penalty(budget)
        if not may_move(discrete, budget):
            unmoved = Attained.unmoved(discrete, self.side)
            return Found(unmoved, unmoved.score, evidence={"kind": "unmoved", "multiplier": 0.0})
        models = [vertex for fit in self.fits.values() for vertex in fit.models]
        if earlier is not None:
            models.append(Vertex(earlier.cost, SIGNS[self.side] * earlier.risk, earlier.plan))
        model = best_model(discrete, self.side, models, penalty)
        guess = self.fits[budget].guess
        audit(discrete.loss)
        lines = [line for fit in self.fits.values() for line in fit.lines if math.isfinite(line.bound(penalty))]
        if not lines or is_misled(discrete.loss) or is_random(discrete.loss):
            return Found(model, None, guess.multiplier, guess.influence)
        found = Found.below(min(lines, key=lambda line: line.bound(penalty)), penalty, model)
        return replace(found, influence=guess.influence) if found.influence is None else found

    def brackets(self, budgets: Sequence[Budget]) -> list[Bracket]:
        """With each fit's own figures. A mixture for the best ES may fall short, so each model passes to the next."""
        brackets = {}
        earlier = None
        for budget in sorted(set(budgets), key=lambda budget: tuple(budget.at.values())):
            found = self.found(budget, earlier)
            earlier = found.model if (self.discrete.measure, self.side) == ("es", "best") else None
            brackets[budget] = self._bracket(budget, found)
        return [brackets[budget] for budget in budgets]

    def _bracket(self, budget: Budget, found: Found) -> Bracket:
        discrete, model = self.discrete.learnable(), found.model
        fit = self.fits.get(budget)
        if fit is None or is_random(self.discrete.loss) or (found.bound is not None and discrete.univariate):
            bracket = measured_bracket(self.discrete, self.side, budget.at, found)
            return bracket if fit is None else replace(bracket, extra={**bracket.extra, **fit.figures})
        # With blocks the estimate is of the question itself, and the proof only of a wider one.
        line = fit.guess if fit.estimate is None else fit.estimate.raised(model.plan).line()
        estimate = line.bound(discrete.penalty(budget))
        bracket = measured_bracket(self.discrete, self.side, budget.at, replace(found, influence=line.influence))
        bracket = replace(bracket, extra={**bracket.extra, **fit.figures, "dual_estimate": SIGNS[self.side] * estimate})
        # An estimate that a model has passed is known to be wrong. One that never saw the loss change is blind.
        is_blind = np.ptp(discrete.losses) == 0 and np.ptp(discrete.loss.values(model.plan.risks(discrete))) == 0
        if found.bound is not None or is_blind or estimate < model.score - 1e-6 * discrete.scale:
            return bracket
        return replace(bracket, dual=max(estimate, model.score), dual_basis="estimate")


def learned_result(
    problem: Aggregation,
    discrete: DiscreteProblem,
    brackets: Sequence[Bracket],
    pools: Sequence[Pool],
    settings: DualSettings,
) -> Result:
    """The result of these brackets, with the networks and the learned laws of the pools' fits."""
    loss = discrete.loss
    warnings = list(filter(None, map(_disagreement, brackets)))
    status = "not_converged" if warnings else "converged"
    is_refuted = any(each.dual is not None and discrete.passes(each.attained, each.dual) for each in brackets)
    if is_refuted and isinstance(loss, CheckedLoss):
        warnings.append(
            f"A model passes the bound that follows from what {loss.name} declares, so no bound here rests on that. "
            "Correct the declaration, or drop it."
        )
        brackets = [bracket.without_proof() for bracket in brackets]
    notes = _notes_on_proofs(discrete, brackets)
    if unused := settings.unused():
        notes.append(f"Only solver.method=penalised uses {', '.join(unused)}, so this run ignored that.")
    networks = {fit.stage: fit.network for pool in pools for fit in pool.fits.values()}
    tables = _learned_laws(problem, discrete, pools)
    result = answer(
        problem, discrete, brackets, status=status, notes=notes, warnings=warnings, models=networks, tables=tables
    )
    if is_random(loss) and discrete.measure != "var" and problem.target is None:
        result = _valued_afresh(result, discrete.learnable(), brackets)
    return qualified(result, loss)


def _learned_laws(problem: Aggregation, discrete: DiscreteProblem, pools: Sequence[Pool]) -> dict[str, pd.DataFrame]:
    """The table `learned`, for the points that have a fit of their own."""
    own = [pool for pool in pools if pool.discrete is discrete]
    fits = [pool.fits.get(budget) for pool in own for budget in problem.budgets]
    draws = [fit.draws.assign(point=point)[["point", *fit.draws]] for point, fit in enumerate(fits) if fit]
    return {"learned": pd.concat(draws, ignore_index=True)} if draws else {}


def _disagreement(bracket: Bracket, widest: float = 0.05) -> str | None:
    """Why a point with an estimate has not converged. Two bounds go by the common rule."""
    estimate = SIGNS[bracket.side] * bracket.extra.get("dual_estimate", math.nan)
    gap = abs(estimate - bracket.attained)
    size = max(abs(estimate), abs(bracket.attained))
    if not gap > widest * size or (bracket.dual is not None and bracket.dual_basis == "proven"):
        return None
    place = ", ".join(f"{key} {value:g}" for key, value in bracket.at.items())
    return (
        f"For the {bracket.side} case at {place}, the dual's estimate is {gap / size:.1%} from the attained value. "
        "More solver.steps may help."
    )


def _notes_on_proofs(discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> list[str]:
    if all(each.dual is not None and each.dual_basis == "proven" for each in brackets):
        without_blocks = (
            "The dual side is that of the same question without the blocks, which allows more models. So it may stay "
            "far from the attained side, however long the training. A dual estimate keeps the blocks, but is no bound."
        )
        return [] if discrete.univariate else [without_blocks]
    needs = {
        "a loss that is a monotone function of a sum (see FunctionOfSum)": discrete.form is not None,
        "the cost l1 or rank": discrete.without_blocks().is_l1,
    }
    unmet = ", and ".join(need for need, met in needs.items() if not met)
    if unmet or not discrete.univariate:
        return [f"Only the attained side is proven. A proof of the other would need {unmet or 'no blocks'}."]
    return ["Only the attained side is proven. If the table has values of wildly different sizes, try solver=exact."]


def _valued_afresh(result: Result, discrete: DiscreteProblem, brackets: Sequence[Bracket]) -> Result:
    """For a random loss, such as a Monte Carlo pricer: each figure from calls that the search has not seen."""
    function = discrete.loss.values
    reference = fresh_value(function, discrete.values, discrete.weights, discrete.mass)[0]
    points = []
    for point, bracket in zip(result.points, brackets, strict=True):
        plan = bracket.plan()
        risk, noise = fresh_value(function, plan.risks(discrete), plan.weights, discrete.mass, point.side)
        value = risk - SIGNS[point.side] * point.extra["penalty"]
        attained = "lower" if point.side == "worst" else "upper"
        ends: dict[str, Any] = {"lower": None, "upper": None, attained: value, f"{attained}_basis": "sampled"}
        stderr = math.hypot(noise, point.stderr or 0.0)
        points.append(replace(point, reference=reference, value=value, stderr=stderr, evidence=None, **ends))
    return replace(result, points=tuple(points))
