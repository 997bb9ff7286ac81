"""From trained duals to brackets: prove a bound where one can be proven, and repair the learned coupling."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, require_memory, sides
from rrisk.core.result import Result, SavedModel
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.budgets import Budget, Radius
from rrisk.functions.checked import CheckedLoss, is_random, qualified
from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.black_box.generation import Generation, generation_applies
from rrisk.problems.aggregation.black_box.payments import Payments
from rrisk.problems.aggregation.certificate.lines import general_lines, learned_lines
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.duals.base import Dual
from rrisk.problems.aggregation.duals.penalised import PenalisedDual
from rrisk.problems.aggregation.estimate import Estimate
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.models import Attained, Found
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.random_loss import valued_afresh
from rrisk.problems.aggregation.refine.search import Search
from rrisk.problems.aggregation.result import Bracket, answer, measured_bracket
from rrisk.problems.aggregation.settings import DualSettings, changed_penalised_settings
from rrisk.problems.aggregation.verdict import doubt
from rrisk.training.ranks import work_device

_LEARNED_DRAWS = 2000
_LITTLE_LEFT = 0.01  # Of the margin.


def discretised(problem: Aggregation, seed: int) -> DiscreteProblem:
    """The scenarios to learn on, if the memory suffices."""
    discrete = DiscreteProblem.of(problem, seed)
    need = discrete.values.size * (250 + 60 * len(problem.budgets))
    require_memory(
        need, f"Learning on {len(discrete):,} scenarios", "Use solver=exact, fewer scenarios or fewer radii."
    )
    return discrete.learnable()


def may_move(discrete: DiscreteProblem, budget: Budget) -> bool:
    return budget != Radius(0.0) and discrete.largest_cost > 0


@dataclass(frozen=True)
class _Fit:
    """`line` is the dual as the fit's searches see it, and `estimate` what it came from. Neither is a proof."""

    stage: str
    model: SavedModel
    line: Line
    estimate: Estimate | None
    figures: dict[str, float]
    draws: pd.DataFrame


class LearnedBrackets:
    """Collects what the fits of one problem have learned. Every budget's lines and models serve all of that side."""

    def __init__(self, problem: Aggregation, discrete: DiscreteProblem, seed: int) -> None:
        self.problem = problem
        self.discrete = discrete
        self.seed = seed
        self.searches = {side: Search(discrete, side, seed) for side in sides(problem.side)}
        self.lines = {side: general_lines(discrete, side) for side in sides(problem.side)}
        self.fits: dict[tuple[str, Budget], _Fit] = {}
        self.warnings: list[str] = []
        self.potentials: list[tuple[Array, float]] = []  # With their multipliers, kept for an exceedance.

    def add(self, asked: Budget, dual: Dual, stage: str) -> None:
        """Take the dual lines and the models that follow from one trained dual."""
        discrete = self.discrete
        if not may_move(discrete, asked):
            return
        side = dual.side
        penalty = dual.penalty
        multiplier = dual.transport_multiplier()
        coupling = dual.to(work_device()).coupling(discrete)
        potentials = dual.potentials.table(discrete.values)
        dual.cpu()
        self._certify(side, potentials, multiplier, penalty)
        generated = self._searched(side, coupling.targets, multiplier, penalty)
        figures = coupling.diagnostics(discrete)
        figures["learned_cost"] = figures.pop("transport_cost")
        figures["lambda"] = multiplier if generated is None else generated.multiplier
        figures["repaired_value"] = SIGNS[side] * self.searches[side].repaired_score(coupling.targets, penalty)
        if isinstance(dual, PenalisedDual):
            figures["penalised_value"] = SIGNS[side] * coupling.line.bound(penalty)
        rows = np.random.default_rng(self.seed).choice(len(discrete), _LEARNED_DRAWS, p=discrete.weights)
        draws = pd.DataFrame({"source_row": discrete.rows[rows]} | risk_columns(discrete.names, coupling.targets[rows]))
        line = coupling.line if generated is None else generated.line()
        self.fits[side, asked] = _Fit(
            stage, dual.potentials.saved(), line, generated or coupling.estimate, figures, draws
        )

    def result(self, settings: DualSettings) -> Result:
        models = self._audited_models()
        question = self.discrete.asked or self.discrete
        loss = question.loss
        brackets = [
            self._bracket(side, asked, models[side][asked]) for side in models for asked in self.problem.budgets
        ]
        points = [(side, asked) for side in self.searches for asked in self.problem.budgets]
        fits = {index: self.fits[point] for index, point in enumerate(points) if point in self.fits}
        doubts = [said for said in map(doubt, brackets) if said]
        notes = []
        if settings.method == "transform" and (unused := changed_penalised_settings(settings)):
            notes.append(f"Only solver.method=penalised uses {', '.join(unused)}, so this run ignored that.")
        draws = [fit.draws.assign(point=index)[["point", *fit.draws]] for index, fit in fits.items()]
        result = answer(
            self.problem,
            question,
            brackets,
            status="not_converged" if doubts else "converged",
            notes=notes,
            warnings=(*self.warnings, *doubts),
            models={fit.stage: fit.model for fit in fits.values()},
            tables={"learned": pd.concat(draws, ignore_index=True)} if draws else {},
        )
        return qualified(valued_afresh(result, question, brackets) if is_random(loss) else result, loss)

    def found(self, side: str, asked: Budget) -> Found:
        """The best model and the best proof for one budget that was fitted."""
        models = self._audited_models()
        penalty = self.discrete.penalty(asked)
        proof = min(self.lines[side], key=lambda line: line.bound(penalty), default=None)
        if proof is not None and math.isfinite(proof.bound(penalty)):
            return Found.below(proof, penalty, models[side][asked])
        line = self.fits[side, asked].line
        return Found(models[side][asked], None, line.multiplier, line.influence)

    def _certify(self, side: str, potentials: Array, multiplier: float, penalty: TransportPenalty) -> None:
        self.lines[side] += learned_lines(self.discrete, side, potentials, multiplier, penalty)
        if self.discrete.asked is not None:
            self.potentials.append((potentials, multiplier))

    def _audited_models(self) -> dict[str, dict[Budget, Attained]]:
        models = {side: self._models(side) for side in self.searches}
        loss = (self.discrete.asked or self.discrete).loss
        if isinstance(loss, CheckedLoss):
            self._audit(loss, models)
        return models

    def _ceiling(self, side: str, penalty: TransportPenalty) -> float:
        """The least proven score."""
        if isinstance(self.discrete.loss, CheckedLoss) and self.discrete.loss.misled:
            return math.inf
        return min((line.bound(penalty) for line in self.lines[side]), default=math.inf)

    def _searched(self, side: str, targets: Array, multiplier: float, penalty: TransportPenalty) -> Estimate | None:
        """Polish the learned coupling, generate columns, or both. Returns the estimate of the latter, if it won."""
        discrete = self.discrete
        search = self.searches[side]
        payments = Payments(discrete, side) if generation_applies(discrete, side) else None
        if payments is not None and payments.is_rare and (estimate := self._generated(side, payments, penalty)):
            return estimate
        search.improve(targets, multiplier, penalty, self._ceiling(side, penalty))
        polished = search.mix(penalty).score(penalty)
        little = _LITTLE_LEFT * (polished - SIGNS[side] * discrete.reference)
        if payments is None or payments.is_rare or not payments.have_members:
            return None
        if abs(self._ceiling(side, penalty) - polished) <= little:
            return None
        estimate = self._generated(side, payments, penalty)
        return estimate if search.mix(penalty).score(penalty) > polished + little else None

    def _generated(self, side: str, payments: Payments, penalty: TransportPenalty) -> Estimate | None:
        found = Generation(payments, side, penalty, self.seed).run()
        if found is None:
            return None
        plans, estimate = found
        for plan in plans:
            self.searches[side].offer(plan)
        self._certify(side, estimate.potentials, estimate.multiplier, penalty)
        return estimate

    def _models(self, side: str) -> dict[Budget, Attained]:
        models: dict[Budget, Attained] = {}
        earlier = None
        for asked in sorted(set(self.problem.budgets), key=lambda budget: tuple(budget.at.values())):
            earlier = models[asked] = self.searches[side].attained(self.discrete.penalty(asked), earlier)
        return models

    def _audit(self, loss: CheckedLoss, models: dict[str, dict[Budget, Attained]]) -> None:
        """Drop the proofs if what the loss declares is false, as a probe or a model beyond a bound may show."""
        loss.audit()
        rounding = 1e-9 * (self.discrete.scale + abs(self.discrete.reference))
        passed = any(
            model.score > self._ceiling(side, self.discrete.penalty(asked)) + rounding
            for side in models
            for asked, model in models[side].items()
        )
        if passed and not loss.random:
            self.warnings.append(
                f"A model passes the bound that follows from what {loss.name} declares, so no bound here rests on "
                "that. Correct the declaration, or drop it."
            )
        if passed or loss.misled or loss.random:
            self.lines = {side: [] for side in self.lines}

    def _bracket(self, side: str, asked: Budget, best: Attained) -> Bracket:
        discrete = self.discrete
        penalty = discrete.penalty(asked)
        fit = self.fits.get((side, asked))
        if fit is None:  # Nothing may move.
            found = Found(best, best.score, evidence={"kind": "unmoved", "multiplier": 0.0})
            return measured_bracket(discrete, side, asked.at, found)
        proof = min(self.lines[side], key=lambda line: line.bound(penalty), default=None)
        if proof is not None and math.isfinite(proof.bound(penalty)):
            influence = fit.line.influence if proof.influence is None else proof.influence
            found = Found(best, proof.bound(penalty), influence=influence, evidence=proof.evidence)
            bracket = measured_bracket(discrete, side, asked.at, found)
            return replace(bracket, extra={**bracket.extra, **fit.figures})
        line = fit.line if fit.estimate is None else fit.estimate.raised(best.plan).line()
        bracket = measured_bracket(discrete, side, asked.at, Found(best, None, influence=line.influence))
        bracket = replace(bracket, dual_basis="estimate", extra={**bracket.extra, **fit.figures})
        if is_random(discrete.loss):
            return bracket
        estimate = line.bound(penalty)
        # One that a model has passed is known to be wrong. One that never saw the loss change has learned nothing.
        is_blind = np.ptp(discrete.losses) == 0 and np.ptp(discrete.loss.values(best.plan.risks(discrete))) == 0
        is_shown = estimate >= best.score - 1e-6 * discrete.scale and not is_blind
        extra = {**bracket.extra, "dual_estimate": SIGNS[side] * estimate}
        return replace(bracket, dual=max(estimate, best.score) if is_shown else None, extra=extra)
