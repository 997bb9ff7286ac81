"""From trained duals to brackets: prove a bound where one can be proven, and repair the learned coupling."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rrisk.core.checks import require_memory, sides
from rrisk.core.errors import InputError
from rrisk.core.result import Result, SavedModel
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.budgets import Budget, Radius
from rrisk.problems.aggregation.certificate.lines import general_lines, learned_lines
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.duals.base import Dual
from rrisk.problems.aggregation.duals.penalised import PenalisedDual
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.refine.search import Attained, Search
from rrisk.problems.aggregation.result import Bracket, answer, tail_means
from rrisk.problems.aggregation.settings import DualSettings, changed_penalised_settings
from rrisk.problems.aggregation.verdict import doubt

_LEARNED_DRAWS = 2000


def discretised(problem: Aggregation, seed: int) -> DiscreteProblem:
    """The scenarios to learn on, if the memory suffices."""
    if problem.measure in ("var", "exceedance") or problem.target is not None:
        raise InputError("VaR, an exceedance and a target need a function of a sum, the L1 cost and solver=exact.")
    discrete = DiscreteProblem.of(problem, seed)
    need = discrete.values.size * (250 + 60 * len(problem.budgets))
    require_memory(
        need, f"Learning on {len(discrete):,} scenarios", "Use solver=exact, fewer scenarios or fewer radii."
    )
    return discrete


def may_move(discrete: DiscreteProblem, budget: Budget) -> bool:
    return budget != Radius(0.0) and discrete.largest_cost > 0


@dataclass(frozen=True)
class _Fit:
    stage: str
    model: SavedModel
    own_line: Line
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

    def add(self, asked: Budget, dual: Dual, stage: str) -> None:
        """Take the dual lines and the models that follow from one trained dual."""
        discrete = self.discrete
        if not may_move(discrete, asked):
            return
        side = dual.side
        penalty = dual.penalty
        multiplier = dual.transport_multiplier()
        coupling = dual.coupling(discrete)
        self.lines[side] += learned_lines(discrete, side, dual.potentials.table(discrete.values), multiplier, penalty)
        ceiling = min((line.bound(penalty) for line in self.lines[side]), default=np.inf)
        self.searches[side].improve(coupling.targets, multiplier, penalty, ceiling)
        figures = coupling.diagnostics(discrete)
        figures["learned_cost"] = figures.pop("transport_cost")
        figures["lambda"] = multiplier
        figures["repaired_value"] = SIGNS[side] * self.searches[side].repaired_score(coupling.targets, penalty)
        if isinstance(dual, PenalisedDual):
            figures["penalised_value"] = SIGNS[side] * coupling.line.bound(penalty)
        rows = np.random.default_rng(self.seed).choice(len(discrete), _LEARNED_DRAWS, p=discrete.weights)
        draws = pd.DataFrame({"source_row": discrete.rows[rows]} | risk_columns(discrete.names, coupling.targets[rows]))
        self.fits[side, asked] = _Fit(stage, dual.potentials.saved(), coupling.line, figures, draws)

    def result(self, settings: DualSettings) -> Result:
        brackets = [bracket for side in self.searches for bracket in self._brackets(side)]
        points = [(side, asked) for side in self.searches for asked in self.problem.budgets]
        fits = {index: self.fits[point] for index, point in enumerate(points) if point in self.fits}
        doubts = [said for said in map(doubt, brackets) if said]
        notes = []
        if settings.method == "transform" and (unused := changed_penalised_settings(settings)):
            notes.append(f"Only solver.method=penalised uses {', '.join(unused)}, so this run ignored that.")
        draws = [fit.draws.assign(point=index)[["point", *fit.draws]] for index, fit in fits.items()]
        result = answer(
            self.problem,
            self.discrete,
            brackets,
            status="not_converged" if doubts else "converged",
            notes=notes,
            models={fit.stage: fit.model for fit in fits.values()},
            tables={"learned": pd.concat(draws, ignore_index=True)} if draws else {},
        )
        return replace(result, warnings=(*result.warnings, *doubts))

    def _brackets(self, side: str) -> list[Bracket]:
        attained: dict[Budget, Attained] = {}
        earlier = None
        for asked in sorted(set(self.problem.budgets), key=lambda budget: tuple(budget.at.values())):
            earlier = self.searches[side].attained(self.discrete.penalty(asked), earlier)
            attained[asked] = earlier
        return [self._bracket(side, asked, attained[asked]) for asked in self.problem.budgets]

    def _bracket(self, side: str, asked: Budget, best: Attained) -> Bracket:
        discrete = self.discrete
        penalty = discrete.penalty(asked)
        fit = self.fits.get((side, asked))
        bracket = Bracket(
            at=asked.at,
            side=side,
            attained=best.score,
            dual=best.score,
            dual_basis="proven",
            stderr=discrete.stderr(discrete.reference_influence()),
            plan=lambda: best.plan,
            tail_means=tail_means(discrete, best.plan.risks(discrete), best.plan.weights),
            extra={"transport_cost": best.cost, "penalty": penalty(best.cost), **(fit.figures if fit else {})},
        )
        if fit is None:  # Nothing may move.
            return bracket
        assert fit.own_line.influence is not None
        tightest = min(self.lines[side], key=lambda line: line.bound(penalty), default=None)
        influence = fit.own_line.influence if tightest is None or tightest.influence is None else tightest.influence
        bracket = replace(bracket, stderr=discrete.stderr(influence))
        if tightest is not None and np.isfinite(tightest.bound(penalty)):
            return replace(bracket, dual=tightest.bound(penalty))
        # An estimate that an explicit model has passed is known to be wrong, and is not shown as a side.
        estimate = fit.own_line.bound(penalty)
        extra = {**bracket.extra, "dual_estimate": SIGNS[side] * estimate}
        return replace(bracket, dual=estimate if estimate >= best.score else None, dual_basis="estimate", extra=extra)
