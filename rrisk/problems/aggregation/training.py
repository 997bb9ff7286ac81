"""Aggregation by a learned dual: train, prove a bound where one can be proven, and repair the learned coupling."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import require_memory, sides
from rrisk.core.result import Result, SavedModel
from rrisk.core.scenario_tables import risk_columns
from rrisk.functions.budgets import Budget, Radius
from rrisk.problems.aggregation.certificate.affine import affine_pieces
from rrisk.problems.aggregation.certificate.lines import general_lines, learned_lines
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.duals.affine import AffineDual
from rrisk.problems.aggregation.duals.penalised import PenalisedDual
from rrisk.problems.aggregation.duals.searched import SearchedDual
from rrisk.problems.aggregation.frontier import Line
from rrisk.problems.aggregation.module import DualModule
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.refine.search import Attained, Search
from rrisk.problems.aggregation.result import Bracket, answer, tail_means
from rrisk.problems.aggregation.settings import PRESETS, DualSettings, changed_penalised_settings
from rrisk.problems.aggregation.verdict import doubt, width_note
from rrisk.training.session import Session

__all__ = ["PRESETS", "solve"]

_LEARNED_DRAWS = 2000


@dataclass(frozen=True)
class _Fit:
    stage: str
    model: SavedModel
    own_line: Line
    figures: dict[str, float]
    draws: pd.DataFrame


def solve(problem: Aggregation, settings: DualSettings, session: Session) -> Result:
    case = DiscreteProblem.of(problem, session.seed)
    need = case.values.size * (250 + 60 * len(problem.budgets))
    require_memory(need, f"Learning on {len(case):,} scenarios", "Use solver=exact, fewer scenarios or fewer radii.")
    session.plan(len(sides(problem.side)) * sum(budget != Radius(0.0) for budget in problem.budgets))
    found = [pair for side in sides(problem.side) for pair in _one_side(problem, case, side, settings, session)]
    brackets, fits = [bracket for bracket, _ in found], {i: fit for i, (_, fit) in enumerate(found) if fit is not None}
    doubts = [doubt(case, bracket) for bracket in brackets]
    notes = [note for said, f in zip(doubts, brackets, strict=True) if (note := said or width_note(case, f))]
    if settings.method == "transform" and (unused := changed_penalised_settings(settings)):
        notes.append(f"Only solver.method=penalised uses {', '.join(unused)}, so this run ignored that.")
    draws = [fit.draws.assign(point=index)[["point", *fit.draws]] for index, fit in fits.items()]
    return answer(
        problem,
        case,
        brackets,
        status="not_converged" if any(doubts) else "converged",
        notes=notes,
        models={fit.stage: fit.model for fit in fits.values()},
        tables={"learned": pd.concat(draws, ignore_index=True)} if draws else {},
    )


def _one_side(
    problem: Aggregation, case: DiscreteProblem, side: str, settings: DualSettings, session: Session
) -> list[tuple[Bracket, _Fit | None]]:
    """Every budget's lines and models serve all budgets."""
    search, lines, fits = Search(case, side, session.seed), general_lines(case, side), {}
    for asked in dict.fromkeys(problem.budgets):
        if asked != Radius(0.0) and case.largest_cost > 0:
            stage = " ".join([side, *(f"{key} {value:.10g}" for key, value in asked.at.items())])
            fits[asked] = _fit(_module(case, side, case.finite(asked), settings), stage, session, search, lines)
    attained: dict[Budget, Attained] = {}
    earlier = None
    for asked in sorted(set(problem.budgets), key=lambda budget: tuple(budget.at.values())):
        attained[asked] = earlier = search.attained(case.finite(asked), earlier)
    return [(_bracket(case, side, b, attained[b], lines, fits.get(b)), fits.get(b)) for b in problem.budgets]


def _module(case: DiscreteProblem, side: str, budget: Budget, settings: DualSettings) -> DualModule:
    if isinstance(budget, Radius):
        budget = Radius(min(budget.size, case.largest_cost))
    if settings.method == "penalised":
        return PenalisedDual(case, side, budget, settings)
    return (SearchedDual if affine_pieces(case, side) is None else AffineDual)(case, side, budget, settings)


def _fit(module: DualModule, stage: str, session: Session, search: Search, lines: list[Line]) -> _Fit:
    """Train, then add what was learned to `lines` and `search`."""
    case, side, budget = module.case, module.side, module.budget
    module.fit_in(session, stage)
    coupling = module.coupling(case)
    lines += learned_lines(case, side, module.potentials.table(case.values), module.price(), budget)
    search.improve(
        coupling.targets, module.price(), budget, min((line.bound(budget) for line in lines), default=np.inf)
    )
    figures: dict[str, Any] = coupling.diagnostics(case)
    figures |= {
        "learned_cost": figures.pop("transport_cost"),
        "lambda": module.price(),
        "repaired_value": SIGNS[side] * search.repaired_score(coupling.targets, budget),
    }
    if isinstance(module, PenalisedDual):
        figures["penalised_value"] = SIGNS[side] * coupling.line.bound(budget)
    rows = np.random.default_rng(session.seed).choice(len(case), _LEARNED_DRAWS, p=case.weights)
    draws = pd.DataFrame({"source_row": case.rows[rows]} | risk_columns(case.names, coupling.targets[rows]))
    return _Fit(stage, module.potentials.saved(), coupling.line, figures, draws)


def _bracket(
    case: DiscreteProblem, side: str, asked: Budget, best: Attained, lines: list[Line], fit: _Fit | None
) -> Bracket:
    budget = case.finite(asked)
    bracket = Bracket(
        at=asked.at,
        side=side,
        attained=best.score,
        dual=best.score,
        dual_basis="proven",
        stderr=case.stderr(case.reference_influence()),
        plan=lambda: best.plan,
        tail_means=tail_means(case, best.plan.risks(case), best.plan.weights),
        extra={"transport_cost": best.cost, "penalty": budget.charge(best.cost), **(fit.figures if fit else {})},
    )
    if fit is None:  # Nothing may move.
        return bracket
    assert fit.own_line.influence is not None
    tightest = min(lines, key=lambda line: line.bound(budget), default=None)
    influence = fit.own_line.influence if tightest is None or tightest.influence is None else tightest.influence
    bracket = replace(bracket, stderr=case.stderr(influence))
    if tightest is not None and np.isfinite(tightest.bound(budget)):
        return replace(bracket, dual=tightest.bound(budget))
    # An estimate that an explicit model has passed is known to be wrong, and is not shown as a side.
    estimate = fit.own_line.bound(budget)
    extra = {**bracket.extra, "dual_estimate": SIGNS[side] * estimate}
    return replace(bracket, dual=estimate if estimate >= best.score else None, dual_basis="estimate", extra=extra)
